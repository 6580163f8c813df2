import { equal, notEqual } from 'node:assert/strict';
import { pause } from '../../test/support/async.js';
import type { Benchmark } from '../harness/benchmark.js';
import { barChart } from '../harness/chart.js';
import { bytes, count, duration } from '../harness/numbers.js';
import { chooseContenders } from '../harness/options.js';
import { type Testbed, withTestbed } from '../harness/testbed.js';
import type { create } from './worker.js';

const CONTENDERS = [
  'tierkeep',
  ...['cache-manager/readme', 'cache-manager/resilient'],
  ...['cacheable/readme', 'cacheable/resilient'],
  ...['bentocache/readme', 'bentocache/resilient'],
];
const RATE = 1000;
const MEMORY_ENTRIES = 1000;
const STEP = 250;
const LONGEST_RECOVERY = 8000;

async function measure(testbed: Testbed, contender: string, before: number, frozen: number) {
  const redis = await testbed.redis();
  const config = { contender, max: MEMORY_ENTRIES, url: redis.url, rate: RATE };
  const worker = await testbed.worker<typeof create>('outage/worker', config);
  const neighbour = await testbed.worker<typeof create>('outage/worker', config);
  await neighbour.call('share', ((before + frozen + LONGEST_RECOVERY) * RATE) / 1000);
  await worker.call('warm');

  const healthy = await worker.call('load', 'before', before);
  notEqual(healthy, undefined, `${contender} had no Redis hit before the outage.`);
  await neighbour.stop();
  const heapBefore = await worker.call('liveBytes');

  redis.freeze();
  const [duringFreeze] = await Promise.all([
    worker.call('load', 'frozen', frozen),
    pause(frozen / 2).then(() => worker.call('deleteSome')),
  ]);
  equal(duringFreeze, undefined, `${contender} had a Redis hit while Redis was frozen.`);
  const heapGrowth = (await worker.call('liveBytes')) - heapBefore;

  redis.thaw();
  let recovery: number | undefined;
  for (let waited = 0; recovery === undefined && waited < LONGEST_RECOVERY; waited += STEP) {
    recovery = await worker.call('load', 'after', STEP);
  }
  return { contender, heapGrowth, recovery, ...(await worker.call('finish')) };
}

const recoveryText = (ms: number | undefined) =>
  ms === undefined ? `over ${duration(LONGEST_RECOVERY)}` : duration(ms);

export const outage: Benchmark = {
  summary: 'steady load while Redis is frozen for 10 s',
  workloads: [],
  contenders: CONTENDERS,

  async run(bench) {
    const { options, report } = bench;
    const frozen = (options.seconds ?? (options.quick ? 1.5 : 10)) * 1000;
    const before = options.quick ? 500 : 2000;
    report.heading(`Redis frozen for ${duration(frozen)} (outage)`);
    const results = [];
    for (const contender of chooseContenders(options, CONTENDERS)) {
      results.push(
        await withTestbed(bench, 'outage', (testbed) =>
          measure(testbed, contender, before, frozen),
        ),
      );
    }

    report.table(
      [
        ...['Contender', 'Calls', 'Failed', 'Over 1 s', 'p50', 'p99', 'Longest', 'Recovery'],
        ...['Heap growth', 'Deleted and back', 'Unhandled'],
      ],
      results.map((result) => [
        result.contender,
        ...[result.calls, result.failed, result.slow].map(count),
        ...[result.p50, result.p99, result.longest].map(duration),
        recoveryText(result.recovery),
        bytes(result.heapGrowth),
        ...[result.revived, result.unhandled].map(count),
      ]),
    );
    report.text(
      `${count(RATE)} calls a second: 80% for keys in memory, 10% for keys that only Redis has, 10%`,
      'for new keys. A failed call was rejected, wrong or never answered. Latencies are of the calls',
      'that were due during the freeze, and include the wait for a timer. Recovery is the time from',
      'the thaw until a new call is answered from Redis. Halfway through, 20 keys are deleted.',
      '"resilient" turns on what the peer offers against outages: non-blocking mode and',
      "createKeyvNonBlocking, or a command timeout of 500 ms and bentocache's breaker.",
    );

    const ours = results.find(({ contender }) => contender === 'tierkeep');
    if (ours) {
      report.none('outage: failed calls', ours.failed);
      report.none('outage: deleted values that came back', ours.revived);
      report.none('outage: unhandled rejections', ours.unhandled);
      const isQuick = ours.recovery !== undefined && ours.recovery <= 3000;
      report.target('outage: recovery', '3 s', recoveryText(ours.recovery), isQuick);
    }

    const p99 = results.map(({ contender, p99 }) => ({
      name: contender,
      value: p99,
      text: duration(p99),
    }));
    const recovery = results.map(({ contender, recovery }) => ({
      name: contender,
      value: recovery ?? LONGEST_RECOVERY,
      text: recoveryText(recovery),
    }));
    report.chart(
      'outage',
      barChart(
        `Redis frozen for ${duration(frozen)}`,
        `Lower is better. ${count(RATE)} calls a second.`,
        [
          { title: 'p99 latency during the freeze', bars: p99 },
          { title: 'Time until Redis is in use again', bars: recovery },
        ],
      ),
    );
  },
};
