import { expect, it } from 'vitest';
import { describeWith } from '../support/suites.js';
import { numberIn, quickBench, TIMEOUT } from './run.js';

describeWith('redis-server', 'the short soak', () => {
  it('fails no read and leaves nothing stale through each kind of fault', {
    timeout: TIMEOUT,
  }, async () => {
    const { measured, rowsWith } = await quickBench('soak');

    expect(measured).toEqual({
      'soak: failed reads': '0',
      "soak: reads older than the process's own write": '0',
      'soak: calls that hung': '0',
      'soak: unhandled rejections': '0',
      'soak: faults with no recovery': '0',
      'soak: stale entries': '0',
    });
    expect(rowsWith('Fault').map((row) => row.Times)).toEqual(['1', '1', '1', '1', '1']);
    expect(rowsWith('Reads')).toHaveLength(3);
    for (const row of rowsWith('Reads')) {
      expect(numberIn(row.Reads)).toBeGreaterThan(0);
      expect(numberIn(row.Writes)).toBeGreaterThan(0);
    }
  });

  it('loses no delete and leaves nothing behind through each planned event', {
    timeout: TIMEOUT,
  }, async () => {
    const { measured, rowsWith } = await quickBench('soak --workload deploy');

    expect(Object.entries(measured).filter(([, found]) => found !== '0')).toEqual([]);
    expect(Object.keys(measured)).toHaveLength(9);
    expect(rowsWith('Event').map((row) => numberIn(row.Deletes) > 0)).toEqual([true, true, true]);
  });
});
