import type { RedisClientOptions, RedisClusterOptions } from '@keyv/redis';
import { ArgumentError, reasonOf } from '../../../support/errors.js';
import {
  checkOptions,
  checkText,
  invalidArgument,
  invalidOption,
} from '../../../support/validate.js';
import { borrowedDialer, type UserClient } from './borrowed.js';
import { withoutUrl } from './client.js';
import { openCluster } from './cluster.js';
import { clusterPlan } from './cluster-plan.js';
import {
  fromHostOptions,
  HOST_OPTIONS,
  type IoRedisClient,
  ioRedisDialer,
  isIoRedis,
  type RedisHostOptions,
} from './ioredis.js';
import type { ProbeScope } from './probe.js';
import type { Dialer } from './route.js';
import { type RedisSentinelOptions, sentinelDialer } from './sentinel.js';
import { serverDialer } from './server.js';

/** A client, pool, cluster or sentinel of node-redis 4 to 6, connected or not. */
export interface RedisClientLike {
  readonly isOpen: boolean;
  connect(): Promise<unknown>;
}

/** A client or cluster of ioredis or iovalkey, connected or not. */
export interface IoRedisClientLike {
  readonly status: string;
  readonly options: object;
  connect(): Promise<unknown>;
}

/**
 * Where Redis is: a `redis://` or `rediss://` URL, `{ host, port, password, db, tls }`, the options
 * of node-redis's `createClient`, `createCluster` or `createSentinel`, or a client to take them from.
 */
export type RedisTarget =
  | string
  | RedisHostOptions
  | RedisClientOptions
  | RedisClusterOptions
  | RedisSentinelOptions
  | RedisClientLike
  | IoRedisClientLike;

/** The options of the store and of the bus themselves. */
const OWN_OPTIONS = [
  'namespace',
  'ttl',
  'classes',
  'compress',
  'ownsDatabase',
  'tracking',
  'channel',
];
const SHARED = 'RESP commandOptions';
const CLIENT_OPTIONS = `url socket username password credentialsProvider name database pingInterval
  commandsQueueMaxLength disableOfflineQueue readonly disableClientInfo clientInfoTag
  maintNotifications maintEndpointType maintRelaxedCommandTimeout maintRelaxedSocketTimeout
  ${SHARED}`;
const CLUSTER_OPTIONS = `rootNodes defaults nodeAddressMap maxCommandRedirections
  minimizeConnections useReplicas ${SHARED}`;
const SENTINEL_OPTIONS = `name sentinelRootNodes nodeClientOptions sentinelClientOptions
  nodeAddressMap maxCommandRediscovers masterPoolSize replicaPoolSize scanInterval reserveClient
  passthroughClientErrorEvents ${SHARED}`;

/**
 * Checks `target` without connecting. `owner` is the function to blame in an error. With a `scope`,
 * each new connection finds out whether the server is sharded and what its scripts may do.
 */
export function dialerFor(target: RedisTarget, owner: string, scope?: ProbeScope): Dialer {
  const argument = `The first argument of ${owner}`;
  if (typeof target === 'string') return dialerFor({ url: target }, owner, scope);
  if (typeof target !== 'object' || target === null || target instanceof Promise) {
    throw invalidArgument(argument, target, 'a URL, connection options or a client');
  }
  if (scope) refuseKeyPrefix(target, argument);
  const misplaced = 'connect' in target ? undefined : OWN_OPTIONS.find((name) => name in target);
  if (misplaced !== undefined) {
    throw new ArgumentError(
      'INVALID_OPTION',
      `${argument} says where Redis is, and has no option "${misplaced}". Give that in the second: ${owner}(url, { ${misplaced} }).`,
    );
  }
  if ('connect' in target) {
    if ('isOpen' in target) return borrowedDialer(target as UserClient, scope);
    if (isIoRedis(target)) return ioRedisDialer(target as IoRedisClient, scope);
    throw new ArgumentError(
      'INVALID_ARGUMENT',
      `${argument} is not a client of node-redis, ioredis or iovalkey. Give the server's URL.`,
    );
  }
  if ('rootNodes' in target) {
    checkOptions(target, CLUSTER_OPTIONS.split(/\s+/), argument);
    for (const root of checkNodes(target.rootNodes, 'rootNodes')) checkClient(root, 'A root node');
    const { url } = (target.defaults ?? {}) as RedisClientOptions;
    if (url !== undefined) checkClient({ url }, 'defaults');
    const plan = clusterPlan(() => target);
    // It throws now if node-redis would refuse the defaults.
    plan.roots();
    return (life, silenceLimit) => openCluster(plan, scope, life, silenceLimit);
  }
  if ('sentinelRootNodes' in target) {
    checkOptions(target, SENTINEL_OPTIONS.split(/\s+/), argument);
    checkText(target.name, 'name');
    checkNodes(target.sentinelRootNodes, 'sentinelRootNodes');
    for (const own of [target.nodeClientOptions, target.sentinelClientOptions]) {
      if (own?.url !== undefined) checkClient({ url: own.url }, argument);
    }
    return sentinelDialer(() => target, scope);
  }
  checkOptions(target, [...CLIENT_OPTIONS.split(/\s+/), ...HOST_OPTIONS], argument);
  const options = fromHostOptions(target);
  if ('sentinelRootNodes' in options) return dialerFor(options, owner, scope);
  const checked = checkClient(options, argument);
  return serverDialer(() => checked, scope);
}

/** A prefix that the client adds would not reach scans, messages or the names of leases. */
function refuseKeyPrefix(target: object, argument: string): void {
  type Prefixed = { keyPrefix?: unknown; options?: Prefixed; redisOptions?: Prefixed };
  const options = (target as Prefixed).options ?? (target as Prefixed);
  if (!options.keyPrefix && !options.redisOptions?.keyPrefix) return;
  throw new ArgumentError(
    'INVALID_OPTION',
    `${argument} has a keyPrefix. Give a URL or a client without one, and use the store's namespace option.`,
  );
}

function checkNodes<Node>(nodes: readonly Node[], name: string): readonly Node[] {
  if (Array.isArray(nodes) && nodes.length > 0) return nodes;
  throw invalidOption(name, nodes, 'an array of at least one node');
}

function checkClient(options: RedisClientOptions, owner: string): RedisClientOptions {
  checkOptions(options, CLIENT_OPTIONS.split(/\s+/), owner);
  try {
    if (options.url === '') throw new Error('the URL is empty');
    return withoutUrl(options);
  } catch (error) {
    // Neither the URL nor the cause is passed on: no rule finds the password in a malformed URL.
    throw new ArgumentError(
      'INVALID_OPTION',
      `${owner} cannot be used: ${reasonOf(error).replace(/ or the URL .*/s, '')}. ` +
        'A URL looks like redis://host:6379/0, or starts with rediss: for TLS.',
    );
  }
}
