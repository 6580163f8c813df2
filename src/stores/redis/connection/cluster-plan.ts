import { isIP } from 'node:net';
import { checkServerIdentity, type PeerCertificate } from 'node:tls';
import type { RedisClientOptions, RedisClusterOptions } from '@keyv/redis';
import { type Address, serverName, socketOf, withoutUrl, withSocket } from './client.js';
import { parseAddress } from './layout.js';

export type AddressMap = RedisClusterOptions['nodeAddressMap'];

/** How to reach the nodes of a cluster. */
export interface ClusterPlan {
  /** Where to ask for the layout first. */
  readonly roots: readonly RedisClientOptions[];
  /** For a node that the cluster calls `address`. */
  optionsAt(address: string): Promise<RedisClientOptions>;
  /** For a node-redis cluster, should the user ask for one. */
  readonly clientOptions: RedisClusterOptions;
}

/** Every node is given the first root's login and TLS, unless `defaults` has its own. */
export function clusterPlan(options: RedisClusterOptions): ClusterPlan {
  const { RESP, nodeAddressMap } = options;
  const defaults = withoutUrl({ RESP, ...options.defaults });
  const roots = options.rootNodes.map((root) => merge(defaults, withoutUrl({ RESP, ...root })));
  const [root = {}] = roots;
  const { host: _host, port: _port, ...socket } = socketOf(merge(root, defaults));
  const shared = { ...merge(root, defaults), socket } as RedisClientOptions;
  return {
    roots,
    optionsAt: async (address) =>
      nodeOptions(shared, mapAddress(nodeAddressMap, address), serverName(root)),
    clientOptions: { ...options, rootNodes: roots, defaults: shared } as RedisClusterOptions,
  };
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
