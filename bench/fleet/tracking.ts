import { equal } from 'node:assert/strict';
import { pause } from '../../test/support/async.js';
import type { RedisServer } from '../../test/support/servers.js';
import type { BenchContext } from '../harness/benchmark.js';
import { bytes, count, duration, figure, median, timesAtMost } from '../harness/numbers.js';
import { infoField, readStats, redisCpuTime, resetStats } from '../harness/redis-stats.js';
import { type Testbed, withTestbed } from '../harness/testbed.js';
import { costOf } from '../service/costs.js';
import { measure } from '../service/measure.js';
import { advantage } from '../service/ratios.js';
import { micros } from '../service/results.js';
import { NO_CACHE, WORKLOADS, type Workload } from '../service/workloads.js';
import type { create } from './broadcast-worker.js';

const FULL = {
  bystanders: 16,
  rounds: 9,
  ms: 2000,
  keys: 50_000,
  calls: ['hit', 'miss', 'set'],
  pace: { rounds: 40, ms: 250, warmUpMs: 4000 },
};
const QUICK = {
  bystanders: 1,
  rounds: 1,
  ms: 200,
  keys: 1000,
  calls: ['hit'],
  pace: { rounds: 1, ms: 250, warmUpMs: 0 },
};
/** So slow that no two writes share a batch, as when they come from many processes. */
const RATE = 200;
const LARGE_FLEET = 1000;
const MOST_FOR_BYSTANDERS = 1.2;
const MOST_FOR_A_HIT = 1.15;

type Size = typeof FULL;
type Member = Awaited<ReturnType<typeof startMember>>;

function startMember(testbed: Testbed, { url }: RedisServer) {
  return testbed.worker<typeof create>('fleet/broadcast-worker', {
    contender: 'tierkeep',
    max: 10_000,
    url,
    tracking: true,
  });
}

async function costOfWrites(redis: RedisServer, writer: Member, ms: number) {
  await resetStats(redis);
  const before = await redisCpuTime(redis);
  const { writes } = await writer.call('write', RATE, ms);
  const cpu = (await redisCpuTime(redis)) - before;
  return { cpu: cpu / writes, bytesOut: (await readStats(redis)).bytesOut / writes };
}

/** Two servers take turns: one has a writer alone, and the other has the bystanders too. */
async function measureFleet(testbed: Testbed, { bystanders, rounds, ms, keys }: Size) {
  const [quiet, crowded] = [await testbed.redis(), await testbed.redis()];
  const [lone, writer] = [await startMember(testbed, quiet), await startMember(testbed, crowded)];
  const others: Member[] = [];
  while (others.length < bystanders) others.push(await startMember(testbed, crowded));
  for (const each of [lone, writer]) await each.call('write', 10_000, ms / 2);

  const turns = [];
  for (let round = 0; round < rounds; round++) {
    turns.push({
      alone: await costOfWrites(quiet, lone, ms),
      among: await costOfWrites(crowded, writer, ms),
    });
  }

  const cpuTimes = () => Promise.all([quiet, crowded].map(redisCpuTime));
  const [quietBefore = 0, crowdedBefore = 0] = await cpuTimes();
  await pause(rounds * ms);
  const [quietAfter = 0, crowdedAfter = 0] = await cpuTimes();
  const idleCores = (crowdedAfter - crowdedBefore - (quietAfter - quietBefore)) / (rounds * ms);

  // Keys that are absent are tracked too, so all that Redis gains here is the table.
  const memory = [];
  const before = await infoField(crowded, 'used_memory');
  for (const other of others) {
    await other.call('read', keys);
    memory.push(((await infoField(crowded, 'used_memory')) - before) / keys);
  }
  const tracked = await infoField(crowded, 'tracking_total_keys');
  equal(tracked >= keys, true, 'Redis has not tracked the keys.');
  return { turns, memory, idleCores };
}

async function reportCalls(bench: BenchContext, { calls, pace }: Size): Promise<void> {
  const rows = [];
  for (const call of calls) {
    const names = ['tierkeep', 'tierkeep/tracking'] as const;
    const samples = await withTestbed(bench, `tracking-${call}`, (testbed) =>
      measure(testbed, WORKLOADS[`service-${call}`] as Workload, names, pace),
    );
    const cost = (name: string) =>
      costOf(name, samples.get(name) ?? [], samples.get(NO_CACHE) ?? []);
    const [plain, tracked] = [cost(names[0]), cost(names[1])];
    const ratio = advantage(plain, tracked);
    const shown = Number.isNaN(ratio) ? '' : timesAtMost(ratio);
    const parts = [plain, tracked].flatMap((each) => [each.processCpu, each.redisCpu].map(micros));
    rows.push([call, ...parts, shown]);
    if (call !== 'hit') continue;
    const goal = `at most ${MOST_FOR_A_HIT}x`;
    bench.report.target('tracking: a Redis hit', goal, shown, ratio <= MOST_FOR_A_HIT);
  }
  bench.report.table(
    ['Call in a service', 'Process', 'Redis', 'Process, tracked', 'Redis, tracked', 'Ratio'],
    rows,
  );
}

export async function tracking(bench: BenchContext): Promise<void> {
  const { options, report } = bench;
  const size = options.quick ? QUICK : FULL;
  report.heading('With tracking in place of the broadcast (tracking)');
  const { turns, memory, idleCores } = await withTestbed(bench, 'tracking', (testbed) =>
    measureFleet(testbed, size),
  );
  const measures = [
    ['cpu', "Redis's CPU", duration],
    ['bytesOut', 'Bytes out of Redis', bytes],
  ] as const;
  report.table(
    ['Per write', 'Alone', `With ${size.bystanders} that hold no copy`, 'Ratio'],
    measures.map(([field, name, show]) => {
      const ratio = median(turns.map(({ alone, among }) => among[field] / alone[field]));
      const [goal, shown] = [`at most ${MOST_FOR_BYSTANDERS}x`, timesAtMost(ratio)];
      report.target(`tracking: ${name} per write`, goal, shown, ratio <= MOST_FOR_BYSTANDERS);
      const sides = (['alone', 'among'] as const).map((side) => turns.map((each) => each[side]));
      return [name, ...sides.map((side) => show(median(side.map((each) => each[field])))), shown];
    }),
  );

  const perWrite = median(turns.map(({ alone }) => alone.cpu));
  const heartbeats = (Math.max(0, idleCores) / size.bystanders) * LARGE_FLEET;
  report.text(
    `A tracked key of 22 bytes takes ${bytes(memory[0] ?? 0)} in Redis, and ${bytes(memory.at(-1) ?? 0)} if`,
    `${size.bystanders} processes have read it. A bystander costs Redis one PING a second, however many writes there are.`,
    `Worked out, not measured, for ${count(LARGE_FLEET)} processes: those take ${figure(heartbeats)} of a core, and a write that`,
    `nobody else holds ${duration(perWrite)}, so one core serves ${count((Math.max(0, 1 - heartbeats) * 1000) / perWrite)} writes a second.`,
  );
  await reportCalls(bench, size);
}
