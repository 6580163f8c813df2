import { isIP } from 'node:net';
import { checkServerIdentity, type PeerCertificate } from 'node:tls';
import type { RedisClientOptions, RedisClusterOptions } from '@keyv/redis';
import { type Address, serverName, socketOf, withoutUrl, withSocket } from './client.js';
import { parseAddress } from './layout.js';

export type AddressMap = RedisClusterOptions['nodeAddressMap'];

/** How to reach the nodes of a cluster. */
export interface ClusterPlan {
  /** Where to ask for the layout first. */
  roots(): RedisClientOptions[];
  /** For a node that the cluster calls `address`. */
  optionsAt(address: string): Promise<RedisClientOptions>;
  /** For a node-redis cluster, should the user ask for one. */
  clientOptions(): RedisClusterOptions;
}

/**
 * Every node is given the first root's login and TLS, unless `defaults` has its own. `current` is
 * asked for each new connection, since the user may have changed a password.
 */
export function clusterPlan(current: () => RedisClusterOptions): ClusterPlan {
  return {
    roots: () => rootsOf(current()),
    async optionsAt(address) {
      const options = current();
      const { root, shared } = sharedBy(options);
      return nodeOptions(shared, mapAddress(options.nodeAddressMap, address), serverName(root));
    },
    clientOptions() {
      const options = current();
      const defaults = sharedBy(options).shared;
      return { ...options, rootNodes: rootsOf(options), defaults } as RedisClusterOptions;
    },
  };
}

function rootsOf({ RESP, defaults, rootNodes }: RedisClusterOptions): RedisClientOptions[] {
  const under = withoutUrl({ RESP, ...defaults });
  return rootNodes.map((root) => merge(under, withoutUrl({ RESP, ...root })));
}

function sharedBy(options: RedisClusterOptions) {
  const [root = {}] = rootsOf({ ...options, rootNodes: options.rootNodes.slice(0, 1) });
  const merged = merge(root, withoutUrl({ RESP: options.RESP, ...options.defaults }));
  const { host: _host, port: _port, ...socket } = socketOf(merged);
  return { root, shared: { ...merged, socket } as RedisClientOptions };
}

export function mapAddress(map: AddressMap, address: string): Address {
  const { host, port } =
    (typeof map === 'function' ? map(address) : map?.[address]) ?? parseAddress(address);
  return { host, port };
}

function merge(under: RedisClientOptions, over: RedisClientOptions): RedisClientOptions {
  const tls = Boolean(socketOf(under).tls || socketOf(over).tls);
  return withSocket({ ...under, ...over }, { ...under.socket, ...over.socket, tls });
}

/** Managed clusters name their nodes by IP address, but have a certificate for the root's name. */
function nodeOptions(
  shared: RedisClientOptions,
  address: Address,
  rootName: string | undefined,
): RedisClientOptions {
  const { tls, servername } = socketOf(shared);
  if (!tls || servername || !rootName || !isIP(address.host)) return withSocket(shared, address);
  const checkEitherName = (_: string, certificate: PeerCertificate): Error | undefined =>
    checkServerIdentity(rootName, certificate) && checkServerIdentity(address.host, certificate);
  return withSocket(shared, {
    checkServerIdentity: checkEitherName,
    ...shared.socket,
    ...address,
    servername: rootName,
  });
}
