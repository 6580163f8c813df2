import { equal } from 'node:assert/strict';
import { buildReleased } from '../../test/released/build.js';
import { type Pace, race } from '../harness/race.js';
import type { Commander } from '../harness/redis-stats.js';
import type { Testbed } from '../harness/testbed.js';
import type { Worker } from '../harness/workers.js';
import type { create as createClient } from './client-worker.js';
import { keepConnection, readAfter, readBefore } from './redis-meter.js';
import type { create as createServer } from './server-worker.js';
import { verify } from './verify.js';
import {
  CONNECTIONS,
  KEYS,
  NO_CACHE,
  RELEASE,
  RELEASED,
  type Workload,
  writes,
} from './workloads.js';

/** One round of one server. The CPU times are in ms per request. */
export interface Sample {
  processCpu: number;
  redisCpu: number;
  rate: number;
  p99: number;
}

interface Service {
  readonly contender: string;
  readonly url: string;
  readonly server: Worker<typeof createServer>;
  readonly nodes: readonly Commander[];
}

async function startService(
  testbed: Testbed,
  { kind, isCluster }: Workload,
  contender: string,
): Promise<Service> {
  // Each contender has its own Redis, so the servers' CPU time is that contender's alone.
  let urls: string[] = [];
  if (contender !== NO_CACHE) {
    const servers = isCluster ? (await testbed.cluster()).nodes : [await testbed.redis()];
    urls = servers.map(({ url }) => url);
  }
  const server = await testbed.worker<typeof createServer>('service/server-worker', {
    ...{ contender, kind, isCluster, url: urls[0] },
    max: writes(kind) ? 2 * KEYS : undefined,
    build: contender === RELEASED ? await buildReleased(RELEASE) : undefined,
  });
  const nodes = await Promise.all(urls.map(keepConnection));
  return { contender, server, nodes, url: await server.call('url') };
}

async function takeTurn(
  { kind }: Workload,
  { contender, url, server, nodes }: Service,
  client: Worker<typeof createClient>,
  ms: number,
): Promise<Sample> {
  const before = await server.call('usage');
  const redisBefore = await readBefore(nodes);
  const elapsed = await server.call('turn', ms);
  const redisAfter = await readAfter(nodes, () => server.call('rest'));
  // After Redis has gone quiet, so that it includes the work on every late reply.
  const after = await server.call('usage');
  const { answers, wrong, p99 } = await client.call('take', url);

  const requests = after.requests - before.requests;
  equal(wrong, 0, `${contender} failed ${wrong} requests.`);
  equal(answers, requests, `${contender} answered ${answers} of ${requests} requests.`);
  if (contender !== NO_CACHE) {
    await verify(kind, contender, nodes, {
      first: before.requests,
      requests,
      loads: after.loads - before.loads,
      commands: redisAfter.commands - redisBefore.commands,
      keyHits: redisAfter.keyHits - redisBefore.keyHits,
    });
  }
  return {
    processCpu: (after.cpu - before.cpu) / requests,
    redisCpu: (redisAfter.cpu - redisBefore.cpu) / requests,
    rate: (requests / elapsed) * 1000,
    p99,
  };
}

/** The measured rounds of each contender and of the server with no cache, interleaved. */
export async function measure(
  testbed: Testbed,
  workload: Workload,
  contenders: readonly string[],
  pace: Pace & { warmUpMs: number },
): Promise<Map<string, Sample[]>> {
  const names = [...contenders, NO_CACHE];
  // Side by side, because a cluster takes seconds to form. All settle first, so that all are stopped.
  const starting = names.map((name) => startService(testbed, workload, name));
  await Promise.allSettled(starting);
  const services = await Promise.all(starting);
  // Started last, it is stopped first, and so never reconnects to a server that has gone.
  const client = await testbed.worker<typeof createClient>('service/client-worker', {
    urls: services.map(({ url }) => url),
    connections: CONNECTIONS,
  });

  const samples = new Map(names.map((name) => [name, [] as Sample[]]));
  await race(names, pace, async (name) => {
    const service = services[names.indexOf(name)] as Service;
    // Compiling counts as CPU time, and takes longer than the one round that `race` leaves out.
    if (pace.warmUpMs > 0) await takeTurn(workload, service, client, pace.warmUpMs);
    return async (ms) => {
      const sample = await takeTurn(workload, service, client, ms);
      samples.get(name)?.push(sample);
      return sample.rate;
    };
  });
  for (const rounds of samples.values()) rounds.splice(0, rounds.length - pace.rounds);
  return samples;
}
