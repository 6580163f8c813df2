import { until } from '../../test/support/async.js';
import type { RedisServer } from '../../test/support/servers.js';
import type { BenchContext } from '../harness/benchmark.js';
import { bytes, count, duration, figure, sum } from '../harness/numbers.js';
import { readStats, redisCpuTime, resetStats } from '../harness/redis-stats.js';
import { type Testbed, withTestbed } from '../harness/testbed.js';
import type { Worker } from '../harness/workers.js';
import type { create } from './broadcast-worker.js';

type Member = Worker<typeof create>;

const FULL = { fleets: [0, 1, 4, 16], rates: [200, 1000, 10_000], ms: 2000 };
const QUICK = { fleets: [0, 2], rates: [200], ms: 200 };
const LARGE_FLEET = 1000;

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

async function measureAll(testbed: Testbed, { fleets, rates, ms }: typeof FULL): Promise<Cost[]> {
  const redis = await testbed.redis();
  const config = { contender: 'tierkeep', max: 10_000, url: redis.url };
  const start = () => testbed.worker<typeof create>('fleet/broadcast-worker', config);
  const writer = await start();
  const others: Member[] = [];
  const costs: Cost[] = [];
  for (const size of fleets) {
    while (others.length < size) others.push(await start());
    // A warm-up, so that no process is charged for compiling its code.
    await writer.call('write', Math.max(...rates), ms / 2);
    for (const rate of rates) costs.push(await measure(redis, writer, others, rate, ms));
  }
  return costs;
}

/** Draws a line through the smallest fleet and the largest. */
function workOut(costs: Cost[], rate: number): string[] {
  const atRate = costs.filter((cost) => cost.rate === rate);
  const [small, large] = [atRate[0], atRate.at(-1)] as [Cost, Cost];
  const each = (field: 'redisCpu' | 'bytesOut') =>
    (large[field] - small[field]) / (large.subscribers - small.subscribers);
  const total = (field: 'redisCpu' | 'bytesOut') =>
    (small[field] + each(field) * (LARGE_FLEET - 1 - small.subscribers)) * rate;
  return [
    count(rate),
    duration(each('redisCpu')),
    bytes(each('bytesOut')),
    figure(total('redisCpu') / 1000),
    `${bytes(total('bytesOut'))}/s`,
    figure((large.subscriberCpu * rate) / 1000),
  ];
}

export async function broadcast(bench: BenchContext): Promise<void> {
  const { options, report } = bench;
  const size = options.quick ? QUICK : FULL;
  report.heading('The cost of one write, as the fleet grows (broadcast)');
  const costs = await withTestbed(bench, 'broadcast', (testbed) => measureAll(testbed, size));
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
}
