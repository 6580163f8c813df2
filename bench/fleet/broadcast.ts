import { equal } from 'node:assert/strict';
import { until } from '../../test/support/async.js';
import type { RedisServer } from '../../test/support/servers.js';
import type { BenchContext } from '../harness/benchmark.js';
import { bytes, count, duration, figure, sum } from '../harness/numbers.js';
import { countKeys, readStats, redisCpuTime, resetStats } from '../harness/redis-stats.js';
import type { Report } from '../harness/report.js';
import { type Testbed, withTestbed } from '../harness/testbed.js';
import type { Worker } from '../harness/workers.js';
import type { create } from './broadcast-worker.js';

type Member = Worker<typeof create>;

const FULL = { fleets: [0, 1, 4, 16], rates: [200, 1000, 10_000], ms: 2000, mixedCalls: 600 };
const QUICK = { fleets: [0, 2], rates: [200], ms: 200, mixedCalls: 40 };
const LARGE_FLEET = 1000;
const COLD_LOADS = 2000;
/** 95 loads to 5 writes. */
const WRITE_EVERY = 20;

async function measure(
  redis: RedisServer,
  writer: Member,
  others: Member[],
  rate: number,
  ms: number,
) {
  const cpuOfOthers = async () => sum(await Promise.all(others.map((one) => one.call('cpuTime'))));
  for (const other of others) await until(() => other.call('hold'));
  await resetStats(redis);
  const before = { redis: await redisCpuTime(redis), others: await cpuOfOthers() };

  const round = await writer.call('write', rate, ms);
  for (const other of others) await until(() => other.call('hasDropped'));
  const redisCpu = (await redisCpuTime(redis)) - before.redis;
  const othersCpu = (await cpuOfOthers()) - before.others;
  const { publishes, bytesOut } = await readStats(redis);

  const { writes } = round;
  return {
    subscribers: others.length,
    rate,
    reached: (writes / Math.max(ms, round.ms)) * 1000,
    // The rest is per write.
    messages: publishes / writes,
    bytesOut: bytesOut / writes,
    redisCpu: redisCpu / writes,
    subscriberCpu: othersCpu / others.length / writes,
  };
}

type Cost = Awaited<ReturnType<typeof measure>>;

/** The messages of `calls` loads and writes in all, and Redis's CPU time for each call. */
async function measureMix(
  redis: RedisServer,
  writer: Member,
  { rate, calls, writeEvery }: { rate: number; calls: number; writeEvery: number },
) {
  const storedBefore = await countKeys(redis, '*::cold:*');
  await resetStats(redis);
  const before = await redisCpuTime(redis);
  const { loads } = await writer.call('mix', rate, calls, writeEvery);
  const redisCpu = ((await redisCpuTime(redis)) - before) / calls;
  const { publishes } = await readStats(redis);
  equal(loads, calls - Math.floor(calls / writeEvery));
  equal((await countKeys(redis, '*::cold:*')) - storedBefore, loads, 'Loads were not stored.');
  return { calls, publishes, redisCpu };
}

async function measureAll(testbed: Testbed, { fleets, rates, ms, mixedCalls }: typeof FULL) {
  const redis = await testbed.redis();
  const config = { contender: 'tierkeep', max: 10_000, url: redis.url };
  const start = () => testbed.worker<typeof create>('fleet/broadcast-worker', config);
  const writer = await start();
  const others: Member[] = [];
  const costs: Cost[] = [];
  const cold = await measureMix(redis, writer, {
    rate: 2000,
    calls: COLD_LOADS,
    writeEvery: Infinity,
  });
  // At the slowest rate no two calls share a batch, as when they come from many processes.
  const mixed = await measureMix(redis, writer, {
    rate: Math.min(...rates),
    calls: mixedCalls,
    writeEvery: WRITE_EVERY,
  });
  for (const size of fleets) {
    while (others.length < size) others.push(await start());
    // A warm-up, so that no process is charged for compiling its code.
    await writer.call('write', Math.max(...rates), ms / 2);
    for (const rate of rates) costs.push(await measure(redis, writer, others, rate, ms));
  }
  return { costs, cold, mixed };
}

/** Draws a line through the smallest fleet and the largest. `each` is its slope. */
function extrapolate(costs: Cost[], rate: number) {
  const atRate = costs.filter((cost) => cost.rate === rate);
  const [small, large] = [atRate[0], atRate.at(-1)] as [Cost, Cost];
  const each = (field: 'redisCpu' | 'bytesOut') =>
    (large[field] - small[field]) / (large.subscribers - small.subscribers);
  const total = (field: 'redisCpu' | 'bytesOut') =>
    (small[field] + each(field) * (LARGE_FLEET - 1 - small.subscribers)) * rate;
  return { large, each, total };
}

function workOut(costs: Cost[], rate: number): string[] {
  const { large, each, total } = extrapolate(costs, rate);
  return [
    count(rate),
    duration(each('redisCpu')),
    bytes(each('bytesOut')),
    figure(total('redisCpu') / 1000),
    `${bytes(total('bytesOut'))}/s`,
    figure((large.subscriberCpu * rate) / 1000),
  ];
}

function reportLoads(
  report: Report,
  rates: number[],
  { costs, cold, mixed }: Awaited<ReturnType<typeof measureAll>>,
): void {
  report.table(
    ['Traffic', 'Calls', 'Messages', 'Redis CPU per call'],
    Object.entries({ 'Cold loads that nobody waits for': cold, '95 loads to 5 writes': mixed }).map(
      ([name, { calls, publishes, redisCpu }]) => [
        name,
        count(calls),
        count(publishes),
        duration(redisCpu),
      ],
    ),
  );
  report.none(`broadcast: messages for ${count(COLD_LOADS)} cold loads`, cold.publishes);

  const { large, each } = extrapolate(costs, Math.min(...rates));
  const deliveries = (mixed.publishes / mixed.calls) * (LARGE_FLEET - 1);
  const perCall = (field: 'redisCpu' | 'bytesOut') => (each(field) / large.messages) * deliveries;
  const redisCpu = mixed.redisCpu + perCall('redisCpu');
  report.text(
    `Worked out for ${count(LARGE_FLEET)} processes and that mix, with no two calls sharing a batch or a`,
    `message: a call costs Redis ${duration(redisCpu)}, of which ${duration(perCall('redisCpu'))} is the broadcast,`,
    `so the fleet uses up one core of Redis at ${count(1000 / redisCpu)} calls a second.`,
  );
  report.table(
    ['Loads and writes a second', 'Redis cores', 'Messages out of Redis'],
    rates.map((rate) => [
      count(rate),
      figure((redisCpu * rate) / 1000),
      `${bytes(perCall('bytesOut') * rate)}/s`,
    ]),
    0,
  );
}

export async function broadcast(bench: BenchContext): Promise<void> {
  const { options, report } = bench;
  const size = options.quick ? QUICK : FULL;
  report.heading('The cost of one write, as the fleet grows (broadcast)');
  const measured = await withTestbed(bench, 'broadcast', (testbed) => measureAll(testbed, size));
  const { costs } = measured;
  report.table(
    [
      ...['Other processes', 'Writes a second', 'Messages published', 'Bytes out of Redis'],
      ...['Redis CPU', 'CPU of each other process'],
    ],
    costs.map((cost) => [
      ...[
        count(cost.subscribers),
        count(cost.reached),
        figure(cost.messages),
        bytes(cost.bytesOut),
      ],
      duration(cost.redisCpu),
      cost.subscribers > 0 ? duration(cost.subscriberCpu) : '',
    ]),
    0,
  );
  report.text(
    'One process sets rows under 9-character keys. Writes of one tick share a message, so writes',
    'that are spread over many processes cost what the slowest rate here does. The figures include',
    `the heartbeats. Worked out, not measured, for ${count(LARGE_FLEET)} processes:`,
  );
  report.table(
    [
      ...['Writes a second', 'Redis CPU per write and process', 'Bytes per write and process'],
      ...['Redis cores', 'Out of Redis', 'Cores of each process'],
    ],
    size.rates.map((rate) => workOut(costs, rate)),
    0,
  );
  reportLoads(report, size.rates, measured);
}
