import { ok } from 'node:assert/strict';
import { pause } from '../../test/support/async.js';
import type { BenchContext } from '../harness/benchmark.js';
import { barChart } from '../harness/chart.js';
import { together } from '../harness/loop.js';
import { count, duration, figure, median, percentile, sum, sumOf } from '../harness/numbers.js';
import { chooseContenders } from '../harness/options.js';
import { LONGEST_LOAD } from '../harness/origin.js';
import { sharedClock } from '../harness/serve.js';
import { type Testbed, withTestbed } from '../harness/testbed.js';
import type { Worker } from '../harness/workers.js';
import type { create } from './worker.js';

/** Each with its own way to reach other processes turned on. cache-manager has none. */
export const CONTENDERS = [
  'tierkeep',
  'cache-manager/readme',
  'cacheable/synced',
  'bentocache/readme',
];

const PROCESSES = 4;
const CALLERS = 25;
const STAMPEDE_LOAD_TIME = 50;
const BURST_KEYS = 50;
const BURST_TIME = 300;
/** Far longer than a message takes, so whatever is stale after it stays so until it expires. */
const QUIET_TIME = 1000;
const MAX_WAIT = 2000;

type Member = Worker<typeof create>;
const FULL = { stampedes: 20, bursts: 20, writes: 1000 };
const QUICK = { stampedes: 2, bursts: 1, writes: 10 };

async function stampedes(fleet: Member[], times: number) {
  const loads: number[] = [];
  const waits: number[] = [];
  for (let n = 0; n < times; n++) {
    const startAt = sharedClock() + 20;
    const results = await Promise.all(
      fleet.map((member) =>
        member.call('stampede', `cold:${n}`, startAt, CALLERS, STAMPEDE_LOAD_TIME),
      ),
    );
    loads.push(sumOf(results, 'loads'));
    waits.push(Math.max(...results.map(({ ms }) => ms)));
  }
  return { loads: sum(loads) / times, wait: median(waits) };
}

/** Only a key's last write can leave it stale, so there are many short bursts, each on new keys. */
async function staleness(fleet: Member[], bursts: number) {
  const keys = Array.from({ length: bursts * BURST_KEYS }, (_, id) => `item:${id}`);
  let writes = 0;
  for (let first = 0; first < keys.length; first += BURST_KEYS) {
    const some = keys.slice(first, first + BURST_KEYS);
    const counts = await Promise.all(fleet.map((member) => member.call('churn', some, BURST_TIME)));
    writes += sumOf(counts, 'writes');
  }
  await pause(QUIET_TIME);
  const audits = await Promise.all(fleet.map((member) => member.call('audit', keys)));
  const cached = sumOf(audits, 'cached');
  ok(cached > 0, 'The audit found nothing in the caches.');
  return { writes, cached, stale: sumOf(audits, 'stale') };
}

/** Stops at the first write that does not arrive. */
async function delays(writer: Member, reader: Member, writes: number) {
  await writer.call('write', 0);
  ok(await reader.call('watch', 0, MAX_WAIT), 'The reader did not find the first value.');
  const samples: number[] = [];
  for (let version = 1; version <= writes; version++) {
    const [seenAt, writtenAt] = await Promise.all([
      reader.call('watch', version, MAX_WAIT),
      reader.call('ping').then(() => writer.call('write', version)),
    ]);
    if (seenAt === undefined) return { lost: version };
    samples.push(seenAt - writtenAt);
  }
  return { p50: percentile(samples, 0.5), p99: percentile(samples, 0.99) };
}

async function measure(testbed: Testbed, contender: string, size: typeof FULL) {
  const [redis, origin] = await Promise.all([testbed.redis(), testbed.redis()]);
  const config = { contender, max: 10_000, url: redis.url, originUrl: origin.url };
  const fleet = await together(PROCESSES, () =>
    testbed.worker<typeof create>('fleet/worker', config),
  );
  // The peers do not say when they have subscribed.
  await pause(300);
  return {
    contender,
    ...(await stampedes(fleet, size.stampedes)),
    ...(await staleness(fleet, size.bursts)),
    delay: await delays(fleet[0] as Member, fleet[1] as Member, size.writes),
  };
}

type Result = Awaited<ReturnType<typeof measure>>;

export async function coherence(bench: BenchContext): Promise<void> {
  const { options, report } = bench;
  const contenders = chooseContenders(options, CONTENDERS);
  if (contenders.length === 0) return;
  const size = options.quick ? QUICK : FULL;
  report.heading(`${PROCESSES} processes on one Redis (coherence)`);
  const results: Result[] = [];
  for (const contender of contenders) {
    results.push(await withTestbed(bench, 'fleet', (testbed) => measure(testbed, contender, size)));
  }

  report.table(
    [
      ...['Contender', 'Loads per stampede', 'Last answer', 'Writes', 'Entries', 'Stale'],
      ...['Delay p50', 'Delay p99'],
    ],
    results.map(({ contender, loads, wait, writes, cached, stale, delay }) => [
      ...[contender, figure(loads), duration(wait), count(writes), count(cached), count(stale)],
      ...(delay.lost === undefined
        ? [delay.p50, delay.p99].map(duration)
        : [`write ${delay.lost} lost`]),
    ]),
  );
  report.text(
    `A stampede is ${CALLERS} callers in each process on one cold key, whose load takes`,
    `${STAMPEDE_LOAD_TIME} ms (${size.stampedes} of them). Then all processes read keys whose loads take`,
    `up to ${LONGEST_LOAD} ms, while they update the origin and delete from the cache. Entries are`,
    `counted per process, ${duration(QUIET_TIME)} after the last write. The delay runs from the start`,
    `of a set in one process until wrap gives the new value in another (${count(size.writes)} of`,
    `them). A lost write had not arrived after ${duration(MAX_WAIT)}.`,
  );

  const ours = results.find(({ contender }) => contender === 'tierkeep');
  if (ours) {
    report.invariant('fleet: loads per stampede', '1', figure(ours.loads), ours.loads === 1);
    report.none('fleet: stale entries after writes stop', ours.stale);
    report.none('fleet: writes that another process missed', ours.delay.lost ? 1 : 0);
  }

  const panel = (
    title: string,
    of: (result: Result) => number | undefined,
    show: typeof count,
  ) => ({
    title,
    bars: results.map((result) => {
      const value = of(result);
      const text = value === undefined ? 'not seen' : show(value);
      return { name: result.contender, value: value ?? 0, text };
    }),
  });
  report.chart(
    'fleet',
    barChart(`${PROCESSES} processes on one Redis`, 'Lower is better.', [
      panel('Loads per stampede', ({ loads }) => loads, figure),
      panel('Stale entries after writes stop', ({ stale }) => stale, count),
      panel('Until another process sees a write, p50', ({ delay }) => delay.p50, duration),
      panel('Until another process sees a write, p99', ({ delay }) => delay.p99, duration),
    ]),
  );
}
