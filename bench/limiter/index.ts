import { ok } from 'node:assert/strict';
import type { Benchmark } from '../harness/benchmark.js';
import { barChart, type Panel } from '../harness/chart.js';
import { perSecond } from '../harness/loop.js';
import { count } from '../harness/numbers.js';
import { chooseContenders, wantsWorkload } from '../harness/options.js';
import { judge, paceOf, panelOf, type RunRound, race, reportStandings } from '../harness/race.js';
import { readStats, resetStats } from '../harness/redis-stats.js';
import { type Testbed, withTestbed } from '../harness/testbed.js';
import type { create } from './worker.js';

const KEYS = 5000;
const FULL_PACE = { rounds: 7, ms: 500 };
const IN_MEMORY = [
  ...['tierkeep/fixed-window', 'tierkeep/sliding-window'],
  ...['tierkeep/sliding-counter', 'tierkeep/token-bucket'],
  ...['rate-limiter-flexible/readme', 'rate-limiter-flexible/fastest'],
];
const ON_REDIS = [...IN_MEMORY, 'rate-limiter-flexible/node-redis'];

const WORKLOADS = [
  { name: 'limiter-memory', title: 'In memory', callers: 1, onRedis: false },
  { name: 'limiter-redis', title: 'On Redis, 64 callers', callers: 64, onRedis: true },
];

async function enter(
  testbed: Testbed,
  { callers, onRedis }: (typeof WORKLOADS)[number],
  contender: string,
): Promise<RunRound> {
  const redis = onRedis ? await testbed.redis() : undefined;
  const config = { contender, url: redis?.url, callers, keys: KEYS };
  const flags = onRedis ? [] : testbed.inMemoryFlags;
  const worker = await testbed.worker<typeof create>('limiter/worker', config, flags);
  return async (ms) => {
    if (redis) await resetStats(redis);
    const round = await worker.call('run', ms);
    // Redis counts the commands inside scripts too, and each decision needs one at least.
    if (redis) ok((await readStats(redis)).commands >= round.calls, `${contender} bypassed Redis.`);
    return perSecond(round);
  };
}

export const limiter: Benchmark = {
  summary: 'the rate limiter beside rate-limiter-flexible',
  workloads: WORKLOADS.map(({ name }) => name),
  contenders: ON_REDIS,

  async run(bench) {
    const { options, report } = bench;
    const panels: Panel[] = [];
    for (const workload of WORKLOADS) {
      const { name, title, onRedis } = workload;
      const contenders = chooseContenders(options, onRedis ? ON_REDIS : IN_MEMORY);
      if (!wantsWorkload(options, name) || contenders.length === 0) continue;
      report.heading(`Rate limiter: ${title} (${name})`);
      const standings = await withTestbed(bench, name, (testbed) =>
        race(contenders, paceOf(options, FULL_PACE), (each) => enter(testbed, workload, each)),
      );
      reportStandings(report, standings);
      judge(report, name, standings, { contender: 'tierkeep/fixed-window', ratio: 1.3 });
      panels.push(panelOf(title, standings));
    }
    const note = `${count(KEYS)} keys, every request allowed. rate-limiter-flexible counts in a fixed window.`;
    report.text(note, '"fastest" has no key prefix and, on Redis, ioredis with auto-pipelining.');
    report.chart('limiter', barChart('Decisions a second', `Higher is better. ${note}`, panels));
  },
};
