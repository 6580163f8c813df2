import { equal, ok } from 'node:assert/strict';
import { until } from '../../test/support/async.js';
import type { BenchContext, Benchmark } from '../harness/benchmark.js';
import { barChart, type Panel } from '../harness/chart.js';
import { perSecond } from '../harness/loop.js';
import { count } from '../harness/numbers.js';
import { chooseContenders, wantsWorkload } from '../harness/options.js';
import { judge, paceOf, panelOf, type RunRound, race, reportStandings } from '../harness/race.js';
import { countKeys, readStats, resetStats } from '../harness/redis-stats.js';
import { ROW_BYTES } from '../harness/rows.js';
import { type Testbed, withTestbed } from '../harness/testbed.js';
import type { create } from './worker.js';
import { KEYS, WORKLOADS, type Workload } from './workloads.js';

const FULL_PACE = { rounds: 7, ms: 550 };

interface Tally {
  calls: number;
  loads: number;
  commands: number;
}

/** Each contender has its own Redis, so the server's counts are that contender's alone. */
async function enter(
  testbed: Testbed,
  { tiers, source, callers, memoized = false }: Workload,
  contender: string,
  tally: Tally,
): Promise<RunRound> {
  const redis = tiers.includes('redis') ? await testbed.redis() : undefined;
  const config = {
    contender,
    max: tiers.includes('memory') ? 2 * KEYS : undefined,
    url: redis?.url,
    isCold: source === 'loader',
    callers,
    memoized,
  };
  const flags = source === 'memory' ? testbed.inMemoryFlags : [];
  const worker = await testbed.worker<typeof create>('speed/worker', config, flags);

  return async (ms) => {
    if (redis) await resetStats(redis);
    const round = await worker.call('run', ms);
    const { calls, loads } = round;
    equal(loads, source === 'loader' ? calls : 0, `${contender} loaded ${loads} of ${calls}.`);
    tally.calls += calls;
    tally.loads += loads;
    if (!redis) return perSecond(round);

    const { commands, keyHits } = await readStats(redis);
    tally.commands += commands;
    if (source === 'memory') equal(commands, 0, `${contender} called Redis on a memory hit.`);
    if (source === 'redis') ok(keyHits >= calls, `${contender} read ${keyHits} of ${calls}.`);
    if (source === 'loader') {
      await until(async () => (await countKeys(redis, '*user:*')) === calls).catch(() => {
        throw new Error(`${contender} did not leave its ${calls} entries in Redis.`);
      });
      await redis.command('FLUSHALL');
    }
    return perSecond(round);
  };
}

async function measure(bench: BenchContext, name: string, workload: Workload): Promise<Panel[]> {
  const { options, report } = bench;
  const contenders = chooseContenders(options, workload.contenders);
  if (contenders.length === 0) return [];
  const pace = paceOf(options, FULL_PACE);
  const tally = { calls: 0, loads: 0, commands: 0 };

  report.heading(`${workload.title} (${name})`);
  const standings = await withTestbed(bench, name, (testbed) =>
    race(contenders, pace, (contender) => enter(testbed, workload, contender, tally)),
  );
  reportStandings(report, standings);
  report.text(
    `Rounds: ${pace.rounds} of ${pace.ms} ms each, after a warm-up.`,
    `In all: ${count(tally.calls)} calls, ${count(tally.loads)} loads,`,
    `${count(tally.commands)} Redis commands besides heartbeats.`,
  );
  for (const target of workload.targets) judge(report, name, standings, target);
  return [panelOf(workload.title, standings)];
}

export const speed: Benchmark = {
  summary: 'wrap and memoize: hits in memory and Redis, and misses (the default)',
  workloads: Object.keys(WORKLOADS),
  contenders: Object.values(WORKLOADS).flatMap(({ contenders }) => contenders),

  async run(bench) {
    const panels: Panel[] = [];
    for (const [name, workload] of Object.entries(WORKLOADS)) {
      if (wantsWorkload(bench.options, name))
        panels.push(...(await measure(bench, name, workload)));
    }
    const note = `Higher is better. ${count(KEYS)} keys, rows of ${ROW_BYTES} bytes. "bare" is lru-cache and the Redis client, used by hand.`;
    bench.report.chart('speed', barChart('Calls a second', note, panels));
  },
};
