import type { RedisClientOptions, RedisClusterOptions } from '@keyv/redis';
import { ArgumentError, reasonOf } from '../../../support/errors.js';
import {
  checkOptions,
  checkText,
  invalidArgument,
  invalidOption,
} from '../../../support/validate.js';
import { borrowedDialer, type UserClient } from './borrowed.js';
import { clusterDialer } from './cluster.js';
import { type Dialer, newClient, standaloneDialer } from './route.js';
import { type RedisSentinelOptions, sentinelDialer } from './sentinel.js';

/** A node-redis 5 or 6 client, cluster or sentinel, connected or not. */
export interface RedisClientLike {
  readonly isOpen: boolean;
  connect(): Promise<unknown>;
}

/**
 * Where Redis is: a `redis://` or `rediss://` URL, the options of node-redis's `createClient`,
 * `createCluster` or `createSentinel`, or a client that one of them made.
 */
export type RedisTarget =
  string | RedisClientOptions | RedisClusterOptions | RedisSentinelOptions | RedisClientLike;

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

/** Checks `target` without connecting. `owner` is the function to blame in an error. */
export function dialerFor(target: RedisTarget, owner: string): Dialer {
  const argument = `The first argument of ${owner}`;
  if (typeof target === 'string') return standaloneDialer(checkClient({ url: target }, argument));
  if (typeof target !== 'object' || target === null) {
    throw invalidArgument(argument, target, 'a URL, connection options or a node-redis client');
  }
  if ('connect' in target) {
    if (typeof target.isOpen === 'boolean') return borrowedDialer(target as UserClient);
    throw new ArgumentError(
      'INVALID_ARGUMENT',
      `${argument} is not a node-redis client. For ioredis or another client, give its URL.`,
    );
  }
  if ('rootNodes' in target) {
    checkOptions(target, CLUSTER_OPTIONS.split(/\s+/), argument);
    for (const root of checkNodes(target.rootNodes, 'rootNodes')) checkClient(root, 'A root node');
    return clusterDialer(target);
  }
  if ('sentinelRootNodes' in target) {
    checkOptions(target, SENTINEL_OPTIONS.split(/\s+/), argument);
    checkText(target.name, 'name');
    checkNodes(target.sentinelRootNodes, 'sentinelRootNodes');
    return sentinelDialer(target);
  }
  return standaloneDialer(checkClient(target, argument));
}

export function isCluster(target: RedisTarget): boolean {
  return typeof target === 'object' && ('rootNodes' in target || 'masters' in target);
}

function checkNodes<Node>(nodes: readonly Node[], name: string): readonly Node[] {
  if (Array.isArray(nodes) && nodes.length > 0) return nodes;
  throw invalidOption(name, nodes, 'an array of at least one node');
}

function checkClient(options: RedisClientOptions, owner: string): RedisClientOptions {
  checkOptions(options, CLIENT_OPTIONS.split(/\s+/), owner);
  try {
    if (options.url === '') throw new Error('the URL is empty');
    newClient({ ...options, socket: { ...options.socket } as RedisClientOptions['socket'] });
  } catch (error) {
    // Neither the URL nor the cause is passed on: no rule finds the password in a malformed URL.
    throw new ArgumentError(
      'INVALID_OPTION',
      `${owner} cannot be used: ${reasonOf(error).replace(/ or the URL .*/s, '')}. ` +
        'A URL looks like redis://host:6379/0, or starts with rediss: for TLS.',
    );
  }
  return options;
}
