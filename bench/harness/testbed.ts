import {
  type Link,
  type LinkProcess,
  type LinkShape,
  startLink,
  startLinkProcess,
} from '../../test/support/link.js';
import {
  type RedisCluster,
  type RedisSentinel,
  type RedisServer,
  startRedis,
  startRedisCluster,
  startRedisSentinel,
} from '../../test/support/servers.js';
import { roleOf } from '../contenders/names.js';
import type { BenchContext } from './benchmark.js';
import { reportProfile } from './profile.js';
import { inMemoryFlags } from './race.js';
import { startWorker, type Worker } from './workers.js';

/** Starts the servers and processes of one measurement, which all end with it. */
export interface Testbed {
  /** Node's flags for a worker whose calls never leave its process. */
  readonly inMemoryFlags: readonly string[];
  redis(): Promise<RedisServer>;
  cluster(): Promise<RedisCluster>;
  sentinel(replicas: number): Promise<RedisSentinel>;
  link(port: number, shape?: LinkShape): Promise<Link>;
  linkProcess(port: number, shape: LinkShape): Promise<LinkProcess>;
  /** With `--profile`, the first worker of each of tierkeep's set-ups is profiled. */
  worker<C extends (config: never) => object>(
    file: string,
    config: Parameters<C>[0] & { contender?: string },
    nodeFlags?: readonly string[],
  ): Promise<Worker<C>>;
}

export async function withTestbed<T>(
  { options, report }: BenchContext,
  name: string,
  measure: (testbed: Testbed) => Promise<T>,
): Promise<T> {
  const started: { stop(): Promise<void> }[] = [];
  const profiles = new Map<string, ReturnType<Worker<never>['profile']>>();
  const keep = <Part extends { stop(): Promise<void> }>(part: Part): Part => {
    started.unshift(part);
    return part;
  };

  try {
    const result = await measure({
      inMemoryFlags: inMemoryFlags(options),
      redis: async () => keep(await startRedis()),
      cluster: async () => keep(await startRedisCluster()),
      sentinel: async (replicas) => keep(await startRedisSentinel(replicas)),
      link: async (port, shape) => keep(await startLink(port, shape)),
      linkProcess: async (port, shape) => keep(await startLinkProcess(port, shape)),
      async worker(file, config, nodeFlags) {
        const worker = keep(await startWorker(file, config, nodeFlags));
        const { contender = '' } = config;
        if (options.profile && roleOf(contender) === 'subject' && !profiles.has(contender)) {
          profiles.set(contender, worker.profile());
          await profiles.get(contender);
        }
        return worker;
      },
    });
    for (const [contender, profiling] of profiles) {
      const end = await profiling;
      reportProfile(report, `${name} ${contender}`, await end());
    }
    return result;
  } finally {
    for (const part of started) await part.stop();
  }
}
