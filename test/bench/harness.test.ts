import fc from 'fast-check';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { createLoop } from '../../bench/harness/loop.js';
import { median, percentile, times } from '../../bench/harness/numbers.js';
import { judge, race } from '../../bench/harness/race.js';
import { Report } from '../../bench/harness/report.js';
import { makeRows } from '../../bench/harness/rows.js';
import { optimalHits } from '../../bench/hit-ratio/optimum.js';
import { costOf } from '../../bench/service/costs.js';

afterEach(() => vi.restoreAllMocks());

function printed(report) {
  const log = vi.spyOn(console, 'log').mockImplementation(() => {});
  report.finish();
  return log.mock.calls.join('\n').replace(/ +/g, ' ');
}

describe('a race', () => {
  it('takes turns, starts each round elsewhere, and leaves out the warm-up', async () => {
    const order = [];
    const rates = { a: [1000, 1, 3], b: [1000, 10, 10] };
    const standings = await race(['a', 'b'], { rounds: 2, ms: 1 }, async (name) => async () => {
      order.push(name);
      return rates[name].shift();
    });
    expect(order.join('')).toBe('abbaab');
    expect(standings).toEqual([
      { name: 'a', median: 2, spread: 0.5 },
      { name: 'b', median: 10, spread: 0 },
    ]);
  });

  it('is judged against the fastest peer, and a missed speed does not fail the run', () => {
    const medians = { tierkeep: 2999, 'x/readme': 10, 'x/fastest': 1000, bare: 9000 };
    const standings = Object.entries(medians).map(([name, median]) => ({
      name,
      median,
      spread: 0,
    }));
    const report = new Report(undefined);
    judge(report, 'hit', standings, { contender: 'tierkeep', ratio: 3 });
    expect(printed(report)).toContain('| hit: tierkeep over x/fastest | 3x | 2.99x | MISSED |');
    expect(report.isViolated).toBe(false);
  });

  it('stops at a wrong answer', async () => {
    const run = createLoop({ call: async (n) => n, isRight: (n) => n !== 0 }, 1);
    await expect(run(1)).rejects.toThrow('Call 0 gave 0.');
  });
});

it('a broken invariant fails the run, whatever follows it', () => {
  const report = new Report(undefined);
  report.none('stale entries', 2);
  report.none('failed reads', 0);
  expect(report.isViolated).toBe(true);
  expect(printed(report)).toContain('| stale entries | 0 | 2 | VIOLATED |');
});

it('sorts figures as numbers', () => {
  expect([median([10, 9, 100]), median([10, 9, 100, 1])]).toEqual([10, 9.5]);
  const values = Array.from({ length: 200 }, (_, n) => 200 - n);
  expect([0.5, 0.99, 1].map((share) => percentile(values, share))).toEqual([100, 198, 200]);
  expect(times(1.13)).toBe('1.13x');
});

it('makes rows of 370 bytes', () => {
  const sizes = makeRows(10_000).map((row) => Buffer.byteLength(JSON.stringify(row)));
  expect(new Set(sizes)).toEqual(new Set([370]));
});

it('finds the optimum that a search of every choice finds', () => {
  function best([key, ...rest], held, size) {
    if (key === undefined) return 0;
    if (held.includes(key)) return 1 + best(rest, held, size);
    const all = [...held, key];
    if (all.length <= size) return best(rest, all, size);
    return Math.max(...all.map((_, drop) => best(rest, all.toSpliced(drop, 1), size)));
  }
  const traces = fc.array(fc.constantFrom(...'abcdef'), { maxLength: 14, size: 'max' });
  fc.assert(
    fc.property(traces, fc.integer({ min: 1, max: 4 }), (keys, size) => {
      expect(optimalHits(keys, size)).toBe(best(keys, [], size));
    }),
    { seed: 1, numRuns: 300 },
  );
});

it("adds Redis's CPU to a service's, and takes off the baseline of the same round", () => {
  const rounds = (...pairs) =>
    pairs.map(([processCpu, redisCpu]) => ({ processCpu, redisCpu, rate: 1, p99: 1 }));
  const baseline = rounds([40, 0], [90, 0], [50, 0]);
  expect(costOf('a', rounds([60, 5], [110, 7], [200, 6]), baseline)).toMatchObject({
    processCpu: 20,
    redisCpu: 6,
    totalCpu: 27,
  });
});
