import { setTimeout as pause } from 'node:timers/promises';
import { createCluster, type RedisClusterOptions } from '@keyv/redis';
import { hasReplyCode } from '../errors.js';
import { tagFor } from '../slots.js';
import {
  type Command,
  type Dialer,
  destroyWith,
  type NodeClient,
  type ReplyFormat,
  type Route,
  supervised,
} from './route.js';

/** While a slot moves, a command whose keys are not all on one side is told to try again. */
const MIGRATION_RETRIES = 40;
const MIGRATION_PAUSE = 10;

interface ClusterNode {
  readonly address: string;
  readonly host: string;
  readonly port: number;
}

/** The part of a node-redis 5 or 6 cluster that we use. */
export interface ClusterClient {
  readonly isOpen: boolean;
  readonly masters: readonly ClusterNode[];
  readonly slots: readonly ({ readonly master: ClusterNode } | undefined)[];
  connect(): Promise<unknown>;
  destroy(): void;
  nodeClient(node: ClusterNode): Promise<NodeClient>;
  sendCommand(key: string, read: false, command: Command, format: ReplyFormat): Promise<unknown>;
  on(event: 'error' | 'node-error', listener: (error: unknown) => void): unknown;
}

/**
 * node-redis follows redirections, but does not look for a new primary when the old one dies. So
 * the loss of any node ends the route, and the next one reads the layout afresh. The roots may be
 * what was lost, so every second attempt starts from the primaries that the last route knew.
 */
export function clusterDialer(options: RedisClusterOptions): Dialer {
  let known: RedisClusterOptions['rootNodes'] = [];
  let attempts = 0;
  return async (life) => {
    const roots = attempts++ % 2 === 1 && known.length > 0 ? known : options.rootNodes;
    const cluster = createCluster({
      ...options,
      rootNodes: roots.map((root) => ({ ...root, ...supervised(root, life) })),
      defaults: { ...options.defaults, ...supervised(options.defaults, life) },
      minimizeConnections: true,
      useReplicas: false,
    }) as unknown as ClusterClient;
    // One root that fails is no failure yet, but it has the cause if they all do.
    let cause: unknown;
    cluster.on('error', (error) => {
      cause = error;
    });
    cluster.on('node-error', (error) => life.abort(error));
    destroyWith(life, cluster);
    await cluster.connect().catch((error) => Promise.reject(cause ?? error));
    known = cluster.masters.map((node) => ({ socket: socketOf(node, options) }));
    attempts = 0;
    return clusterRoute(cluster, life);
  };
}

function socketOf(
  { address, host, port }: ClusterNode,
  { nodeAddressMap: map }: RedisClusterOptions,
): { host: string; port: number } {
  return (typeof map === 'function' ? map(address) : map?.[address]) ?? { host, port };
}

export function clusterRoute(cluster: ClusterClient, life: AbortController): Route {
  return {
    client: cluster,
    clustered: true,
    database: 0,
    async send(slot, command, format) {
      for (let retries = 0; ; retries++) {
        // With no node to ask there is no redirection either, so only a new route would find one.
        if (!cluster.slots[slot])
          life.abort(new Error(`no node of the cluster serves slot ${slot}`));
        life.signal.throwIfAborted();
        try {
          return await cluster.sendCommand(tagFor(slot), false, command, format);
        } catch (error) {
          if (retries === MIGRATION_RETRIES || !hasReplyCode(error, 'TRYAGAIN')) throw error;
        }
        await pause(MIGRATION_PAUSE);
      }
    },
    addressOf: (slot) => cluster.slots[slot]?.master.address ?? '',
    primaries: () => cluster.masters.map((node) => node.address),
    async clientAt(address) {
      const node = cluster.masters.find((each) => each.address === address);
      if (!node) throw new Error(`${address} is no longer a primary of the cluster.`);
      return cluster.nodeClient(node);
    },
  };
}
