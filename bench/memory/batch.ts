import type { BenchContext } from '../harness/benchmark.js';
import { count, duration } from '../harness/numbers.js';
import { type Testbed, withTestbed } from '../harness/testbed.js';
import type { create, Operation } from './batch-worker.js';
import { judgeLevel, judgeStall, LEVEL } from './limits.js';

const FULL = { sizes: [100, 1000, 10_000], calls: 9 };
const QUICK = { sizes: [10, 100, 1000], calls: 1 };
const OPERATIONS: Operation[] = ['mset', 'mget', 'mdel', 'loader'];

async function measure(testbed: Testbed, tier: string, { sizes, calls }: typeof FULL) {
  const largest = Math.max(...sizes);
  const store = tier === 'Redis' ? { url: (await testbed.redis()).url } : { max: 2 * largest };
  const config = { contender: 'tierkeep', largest, ...store };
  const worker = await testbed.worker<typeof create>('memory/batch-worker', config);
  const cases = [];
  for (const operation of OPERATIONS) {
    // A warm-up, or the smallest batch would pay for compiling and make the others look level.
    await worker.call('measure', operation, largest / 10, 3 * calls);
    const results = [];
    for (const size of sizes) {
      results.push({ size, ...(await worker.call('measure', operation, size, calls)) });
    }
    cases.push({ name: `${operation}, ${tier}`, results });
  }
  return cases;
}

export async function batch(bench: BenchContext): Promise<void> {
  const { options, report } = bench;
  const plan = options.quick ? QUICK : FULL;
  report.heading('Large batches (batch)');
  const cases = [];
  for (const tier of ['memory', 'Redis']) {
    cases.push(
      ...(await withTestbed(bench, `batch ${tier}`, (testbed) => measure(testbed, tier, plan))),
    );
  }
  report.table(
    ['Call', 'Keys', 'Per key', 'Usual stall', 'Longest stall'],
    cases.flatMap(({ name, results }) =>
      results.map(({ size, time, stall, worst }) => [
        name,
        count(size),
        ...[time, stall, worst].map(duration),
      ]),
    ),
  );
  report.text(
    `Calls per line: ${plan.calls}, on a cache with that one tier. The time and the usual stall are`,
    'medians. mset writes new keys, mget and mdel find all of their keys, and loader.getMany misses all of its',
    'ids and stores them.',
  );

  for (const { name, results } of cases) {
    for (const [index, { size, time, worst }] of results.entries()) {
      const smaller = results[index - 1];
      if (!smaller) continue;
      const growth = `${count(size)} to ${count(smaller.size)}`;
      judgeLevel(
        report,
        `batch: ${name}, time per key, ${growth}`,
        time / smaller.time,
        LEVEL.time,
      );
      judgeStall(report, `batch: ${name}, stall at ${count(size)}`, worst);
    }
  }
}
