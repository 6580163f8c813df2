import type { BenchContext } from '../harness/benchmark.js';
import { count, duration } from '../harness/numbers.js';
import { withTestbed } from '../harness/testbed.js';
import type { Crowd, create } from './crowd-worker.js';
import { judgeLevel, LEVEL } from './limits.js';

const CROWDS: [Crowd, number][] = [
  ['invalidateTags beside as many loads', 5000],
  ['The same, all with one tag', 5000],
  ['flush, each after a non-blocking set', 20_000],
];

export async function crowd(bench: BenchContext): Promise<void> {
  const { options, report } = bench;
  const [share, runs] = options.quick ? [0.02, 1] : [1, 7];
  report.heading('Many calls at once (crowd)');
  const results = await withTestbed(bench, 'crowd', async (testbed) => {
    const config = { contender: 'tierkeep', max: 10_000, url: (await testbed.redis()).url };
    const worker = await testbed.worker<typeof create>('memory/crowd-worker', config);
    const measured = [];
    for (const [name, most] of CROWDS) {
      const calls = most * share;
      // A warm-up, or the smaller crowd would pay for compiling and make the larger look level.
      await worker.call('measure', name, calls / 10, 5 * runs);
      const few = await worker.call('measure', name, calls / 10, runs);
      measured.push({ name, calls, few, many: await worker.call('measure', name, calls, runs) });
    }
    return measured;
  });
  report.table(
    ['Crowd', 'Calls', 'CPU per call', 'With a tenth as many'],
    results.map(({ name, calls, few, many }) => [
      name,
      count(calls),
      duration(many),
      duration(few),
    ]),
  );
  report.text(`Medians of ${runs} runs, through memory and Redis. Redis's own CPU is left out.`);
  for (const { name, few, many } of results) {
    judgeLevel(report, `crowd: ${name}, CPU per call`, many / few, LEVEL.time);
  }
}
