import { equal, ok } from 'node:assert/strict';
import { until } from '../../test/support/async.js';
import type { RedisServer } from '../../test/support/servers.js';
import { perSecond } from '../harness/loop.js';
import { sum, sumOf } from '../harness/numbers.js';
import { type Pace, race } from '../harness/race.js';
import { countKeys, readStats, redisCpuTime, resetStats } from '../harness/redis-stats.js';
import type { Testbed } from '../harness/testbed.js';
import type { Worker } from '../harness/workers.js';
import type { create as createClient } from './client-worker.js';
import type { create as createServer } from './server-worker.js';
import { KEYS, NO_CACHE, type Workload } from './workloads.js';

export const CONNECTIONS = 64;

/** One round of one server. The CPU times are in ms per request. */
export interface Sample {
  processCpu: number;
  redisCpu: number;
  rate: number;
  p99: number;
}

/** Fails unless every request of a round did what the workload claims. Empties Redis after misses. */
async function verify(
  { kind }: Workload,
  contender: string,
  nodes: RedisServer[],
  { requests, loads }: { requests: number; loads: number },
): Promise<void> {
  equal(loads, kind === 'miss' ? requests : 0, `${contender} loaded ${loads} of ${requests}.`);
  if (kind === 'miss') {
    const stored = async () =>
      sum(await Promise.all(nodes.map((one) => countKeys(one, '*user:*'))));
    await until(async () => (await stored()) === requests).catch(() => {
      throw new Error(`${contender} did not leave its ${requests} entries in Redis.`);
    });
    await Promise.all(nodes.map((node) => node.command('FLUSHALL')));
    return;
  }
  const stats = await Promise.all(nodes.map(readStats));
  const reached = sumOf(stats, kind === 'hit' ? 'keyHits' : 'commands');
  ok(reached >= requests, `${contender} asked Redis for ${reached} of ${requests} requests.`);
}

async function startServer(
  testbed: Testbed,
  client: Worker<typeof createClient>,
  workload: Workload,
  contender: string,
): Promise<(ms: number) => Promise<Sample>> {
  const { kind, isCluster } = workload;
  // Each contender has its own Redis, so the servers' CPU time is that contender's alone.
  let nodes: RedisServer[] = [];
  if (contender !== NO_CACHE) {
    nodes = isCluster ? (await testbed.cluster()).nodes : [await testbed.redis()];
  }
  const server = await testbed.worker<typeof createServer>('service/server-worker', {
    ...{ contender, kind, isCluster, url: nodes[0]?.url },
    max: kind === 'miss' ? 2 * KEYS : undefined,
  });
  const url = await server.call('url');
  const usage = async () => ({
    ...(await server.call('usage')),
    redisCpu: sum(await Promise.all(nodes.map(redisCpuTime))),
  });

  return async (ms) => {
    await Promise.all(nodes.map(resetStats));
    const before = await usage();
    const round = await client.call('run', url, ms);
    const after = await usage();
    const requests = after.requests - before.requests;
    equal(round.wrong, 0, `${contender} failed ${round.wrong} requests.`);
    if (contender !== NO_CACHE) {
      await verify(workload, contender, nodes, { requests, loads: after.loads - before.loads });
    }
    return {
      processCpu: (after.cpu - before.cpu) / requests,
      redisCpu: (after.redisCpu - before.redisCpu) / requests,
      rate: perSecond(round),
      p99: round.p99,
    };
  };
}

/** The measured rounds of each contender and of the server with no cache, interleaved. */
export async function measure(
  testbed: Testbed,
  workload: Workload,
  contenders: readonly string[],
  pace: Pace & { warmUpMs: number },
): Promise<Map<string, Sample[]>> {
  const client = await testbed.worker<typeof createClient>('service/client-worker', {
    connections: CONNECTIONS,
  });
  const names = [...contenders, NO_CACHE];
  // Side by side, because a cluster takes seconds to form. All settle first, so that all are stopped.
  const starting = names.map((name) => startServer(testbed, client, workload, name));
  await Promise.allSettled(starting);
  const servers = await Promise.all(starting);

  const samples = new Map(names.map((name) => [name, [] as Sample[]]));
  await race(names, pace, async (name) => {
    const run = servers[names.indexOf(name)] as (typeof servers)[number];
    // Compiling counts as CPU time, and takes longer than the one round that `race` leaves out.
    if (pace.warmUpMs > 0) await run(pace.warmUpMs);
    return async (ms) => {
      const sample = await run(ms);
      samples.get(name)?.push(sample);
      return sample.rate;
    };
  });
  for (const rounds of samples.values()) rounds.splice(0, rounds.length - pace.rounds);
  return samples;
}
