import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, describe, expect, it, vi } from 'vitest';
import { removeFolder, temporaryFolder } from '../support/servers/process.js';
import { bench, numberIn, quickBench, TIMEOUT } from './run.js';

vi.setConfig({ testTimeout: TIMEOUT });

const folder = temporaryFolder('bench');
afterAll(() => removeFolder(folder));

/** Three passes over 640 keys. */
const trace = join(folder, 'a <loop>.txt');
writeFileSync(trace, Array.from({ length: 1920 }, (_, n) => n % 640).join('\n'));

describe('quick runs of the benchmarks that need no server', () => {
  it('speed: memoized functions load nothing once they are warm', async () => {
    const { stdout, rowsWith } = await quickBench('--workload memoize');
    expect(rowsWith('Median')).toHaveLength(4);
    expect(stdout).toContain(' 0 loads');
  });

  it('loader: wrap asks once per key, and loader once per 64', async () => {
    const { rowsWith } = await quickBench('loader --trace', trace);
    expect(rowsWith('Queries')).toMatchObject([
      { Contender: 'bare', Queries: '1,920', Rows: '1,920' },
      { Contender: 'tierkeep/wrap', Queries: '640', Rows: '640' },
      { Contender: 'tierkeep/loader', Queries: '10', Rows: '640' },
    ]);
  });

  it('hit-ratio: counts the hits of a loop, stays under the optimum, and draws a chart', async () => {
    const { rowsWith } = await quickBench('hit-ratio --trace', trace, '--charts-to', folder);
    const hits = rowsWith('Optimum').map((row) =>
      [row.LRU, row.tinylfu, row.Optimum].map(numberIn),
    );
    expect(hits).toHaveLength(9);
    // At 500 entries LRU evicts each key before its turn, where the best policy keeps 500.
    expect(hits[0]).toEqual([0, expect.any(Number), 1000]);
    expect(hits[1]).toEqual([1280, 1280, 1280]);
    for (const [lru, tinylfu, best] of hits)
      expect(Math.max(lru, tinylfu)).toBeLessThanOrEqual(best);

    const chart = readFileSync(join(folder, 'hit-ratio.svg'), 'utf8');
    expect(chart.match(/<rect class="(subject|peer|bare)"/g)).toHaveLength(27);
    expect(chart).toContain('a &#60;loop&#62;');
  });

  it('sqlite-bus: every delete reaches each of the other three workers', async () => {
    const { rowsWith } = await quickBench('sqlite-bus');
    expect(rowsWith('Heard')).toMatchObject([{ Deletes: '30', Heard: '90', Stale: '0' }]);
  });

  it('http: each cache runs the handler once', async () => {
    const { rowsWith } = await quickBench('http --contender tierkeep --contender apicache/fastest');
    expect(rowsWith('Handler runs').map((row) => row['Handler runs'])).toEqual([
      '1',
      '1',
      '1',
      '1',
    ]);
  });
});

describe('the command line', () => {
  it.each([
    ['sped', 'no benchmark "sped". Choices: speed,'],
    ['--workload heap', 'no workload "heap". Choices: memory-hit,'],
    ['http --contender cacheable', 'no contender "cacheable". Choices: tierkeep,'],
    ['conditions --cell 7ms', 'no cell "7ms". Take at most one of each: redisStore |'],
    ['--rounds 1.5', '--rounds takes a whole number above 0, not "1.5"'],
    ['all --trace missing.txt', 'missing.txt does not exist'],
  ])('refuses %s before it measures anything', async (flags, message) => {
    const { code, stdout, stderr } = await bench(flags);
    expect({ code, stdout }).toEqual({ code: 2, stdout: '' });
    expect(stderr).toContain(message);
  });
});
