import type { BenchContext } from '../harness/benchmark.js';
import { together } from '../harness/loop.js';
import { count, duration, percentile, sumOf } from '../harness/numbers.js';
import { chooseContenders } from '../harness/options.js';
import { sharedClock } from '../harness/serve.js';
import { type Testbed, withTestbed } from '../harness/testbed.js';
import { CONTENDERS } from './coherence.js';
import type { create } from './contention-worker.js';

const FULL = { processes: 8, ms: 5000 };
const QUICK = { processes: 3, ms: 500 };
const ROUND_TRIP = 2;
const RATE = 20;
const LOAD_TIME = 100;
/** Two loads, and the round trips around them. */
const TARGET_P99 = 2.5 * LOAD_TIME;

async function measure(testbed: Testbed, contender: string, { processes, ms }: typeof FULL) {
  const link = await testbed.link((await testbed.redis()).port, { roundTrip: ROUND_TRIP });
  const config = { contender, max: 10_000, url: `redis://127.0.0.1:${link.port}` };
  const fleet = await together(processes, () =>
    testbed.worker<typeof create>('fleet/contention-worker', config),
  );
  // The processes start apart, so that their calls do not all fall in the same millisecond.
  const first = sharedClock() + 300;
  const results = await Promise.all(
    fleet.map((member, index) => {
      const startAt = first + (index * 1000) / RATE / processes;
      return member.call('askForMissingRow', startAt, RATE, ms, LOAD_TIME);
    }),
  );
  const latencies = results.flatMap((result) => result.latencies);
  return { contender, latencies, loads: sumOf(results, 'loads') };
}

export async function missingRow(bench: BenchContext): Promise<void> {
  const { options, report } = bench;
  const contenders = chooseContenders(options, CONTENDERS);
  if (contenders.length === 0) return;
  const size = options.quick ? QUICK : FULL;
  report.heading(`${size.processes} processes ask for a row that does not exist (missing-row)`);
  const results = [];
  for (const contender of contenders) {
    results.push(
      await withTestbed(bench, 'missing-row', (testbed) => measure(testbed, contender, size)),
    );
  }
  report.table(
    ['Contender', 'Calls', 'Loads', 'p50', 'p99', 'Slowest'],
    results.map(({ contender, latencies, loads }) => [
      ...[contender, count(latencies.length), count(loads)],
      ...[0.5, 0.99, 1].map((share) => duration(percentile(latencies, share))),
    ]),
  );
  report.text(
    `Each process is ${ROUND_TRIP} ms from Redis, and asks ${RATE} times a second for ${duration(size.ms)}.`,
    `The loader takes ${LOAD_TIME} ms and gives undefined, which is not cached.`,
  );
  const ours = results.find(({ contender }) => contender === 'tierkeep');
  if (!ours) return;
  const p99 = percentile(ours.latencies, 0.99);
  report.target('missing-row: p99', `${TARGET_P99} ms or less`, duration(p99), p99 <= TARGET_P99);
}
