import type { BenchContext } from '../harness/benchmark.js';
import { count, duration, percentile } from '../harness/numbers.js';
import { chooseContenders } from '../harness/options.js';
import { sharedClock } from '../harness/serve.js';
import { type Testbed, withTestbed } from '../harness/testbed.js';
import { CONTENDERS } from './coherence.js';
import type { create } from './contention-worker.js';

export const COUNTER_CONTENDERS = [...CONTENDERS, 'bare'];

const FULL_MS = 3000;
const QUICK_MS = 400;
const FAR_ROUND_TRIP = 50;
/** One caller in each process, so that a peer loses counts only to the other process. */
const CALLERS = 1;

async function measure(testbed: Testbed, contender: string, ms: number) {
  const redis = await testbed.redis();
  const link = await testbed.link(redis.port, { roundTrip: FAR_ROUND_TRIP });
  const start = (url: string) =>
    testbed.worker<typeof create>('fleet/contention-worker', { contender, url });
  const nearProcess = await start(redis.url);
  const farProcess = await start(`redis://127.0.0.1:${link.port}`);

  const startAt = sharedClock() + 50;
  const [near, far] = await Promise.all([
    nearProcess.call('count', startAt, CALLERS, ms),
    farProcess.call('count', startAt, CALLERS, ms),
  ]);
  const lost = near.latencies.length + far.latencies.length - (await nearProcess.call('total'));
  return {
    contender,
    near: near.latencies,
    far: far.latencies,
    failed: near.failed + far.failed,
    lost,
  };
}

export async function hotCounter(bench: BenchContext): Promise<void> {
  const { options, report } = bench;
  const ms = options.quick ? QUICK_MS : FULL_MS;
  report.heading('One counter, from near and far (hot-counter)');
  const results = [];
  for (const contender of chooseContenders(options, COUNTER_CONTENDERS)) {
    results.push(
      await withTestbed(bench, 'hot-counter', (testbed) => measure(testbed, contender, ms)),
    );
  }
  report.table(
    ['Contender', 'Near increments', 'Far increments', 'Far p50', 'Far slowest', 'Failed', 'Lost'],
    results.map(({ contender, near, far, failed, lost }) => [
      ...[contender, count(near.length), count(far.length)],
      ...[0.5, 1].map((share) => (far.length > 0 ? duration(percentile(far, share)) : '')),
      ...[failed, lost].map(count),
    ]),
  );
  report.text(
    `For ${duration(ms)}, two processes each increment one key in a loop: one on loopback, and one`,
    `${FAR_ROUND_TRIP} ms away. The peers have no increment, so they get and then set. "bare" sends INCR.`,
  );
  const ours = results.find(({ contender }) => contender === 'tierkeep');
  if (!ours) return;
  report.none('hot-counter: increments that were lost', ours.lost);
  report.none('hot-counter: increments that failed', ours.failed);
  const [p50, goal] = [percentile(ours.far, 0.5), 1.5 * FAR_ROUND_TRIP];
  report.target('hot-counter: far p50', `${goal} ms or less`, duration(p50), p50 <= goal);
}
