// The planned events of the deploy soak. Each has servers of its own.
import { createClient } from '@keyv/redis';
import type { RedisTarget } from 'tierkeep/redis';
import { until } from '../../test/support/async.js';
import { slotsFrom } from '../../test/support/servers/redis.js';
import {
  addClusterNode,
  moveSlots,
  type RedisServer,
  removeClusterNode,
} from '../../test/support/servers.js';
import type { Testbed } from '../harness/testbed.js';

/** A stretch of time, as two timestamps. */
export type Span = readonly [from: number, to: number];

export interface Stage {
  readonly target: RedisTarget;
  /** The servers that hold the data once the event is over. */
  primaries(): readonly RedisServer[];
  /** Resolves to the time in which Redis itself may lose writes, if there is one. */
  happen(restartAll: () => Promise<void>): Promise<Span | undefined>;
}

export interface PlannedEvent {
  readonly name: string;
  stage(testbed: Testbed): Promise<Stage>;
}

const MOVED_SLOTS = slotsFrom(0, 1999);

export const EVENTS: readonly PlannedEvent[] = [
  {
    name: 'rolling restarts by SIGTERM',
    async stage(testbed) {
      const redis = await testbed.redis();
      return {
        target: redis.url,
        primaries: () => [redis],
        happen: (restartAll) => restartAll().then(() => undefined),
      };
    },
  },
  {
    name: 'SENTINEL FAILOVER, two replicas',
    async stage(testbed) {
      const { name, sentinelRootNodes, sentinels, replicas } = await testbed.sentinel(2);
      const leader = sentinels[0] as RedisServer;
      let promoted = '';
      return {
        target: { name, sentinelRootNodes },
        primaries: () => replicas.filter(({ port }) => promoted.includes(` ${port} @`)),
        // Between a replica's promotion and the first word of it, no client can know.
        async happen() {
          let announcedAt = 0;
          const listener = await createClient({ url: leader.url }).connect();
          await listener.subscribe('+promoted-slave', (text) => {
            [promoted, announcedAt] = [text, Date.now()];
          });
          const askedAt = Date.now();
          await until(() => leader.command('SENTINEL', 'FAILOVER', name));
          await until(() => announcedAt, 30_000).finally(() => listener.destroy());
          return [askedAt, announcedAt];
        },
      };
    },
  },
  {
    name: 'a cluster gains and loses a node',
    async stage(testbed) {
      const cluster = await testbed.cluster();
      const original = [...cluster.nodes];
      const first = original[0] as RedisServer;
      return {
        target: { rootNodes: cluster.rootNodes },
        primaries: () => original,
        async happen(restartAll) {
          const guest = await addClusterNode(cluster);
          await moveSlots(cluster, MOVED_SLOTS, first, guest);
          // New processes spread their subscriptions over all four nodes.
          await restartAll();
          await moveSlots(cluster, MOVED_SLOTS, guest, first);
          await removeClusterNode(cluster, guest);
          return undefined;
        },
      };
    },
  },
];
