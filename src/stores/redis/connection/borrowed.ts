import { setTimeout as pause } from 'node:timers/promises';
import type { RedisClientOptions } from '@keyv/redis';
import { ArgumentError, ignore } from '../../../support/errors.js';
import { unref } from '../../../support/timers.js';
import { type Address, addressIn, withoutUrl } from './client.js';
import { openCluster } from './cluster.js';
import { clusterPlan } from './cluster-plan.js';
import { parseAddress } from './layout.js';
import { firstToSucceed } from './life.js';
import type { ProbeScope } from './probe.js';
import type { Dialer } from './route.js';
import { POLL_INTERVAL } from './sentinel.js';
import { serverDialer } from './server.js';

export const READY_POLL = 10;

/** What tells a node-redis client where to connect and how to log in. It has read its URL into these. */
const COPIED = 'socket username password credentialsProvider database name disableClientInfo';

interface Connectable {
  readonly isOpen: boolean;
  readonly isReady?: boolean;
  connect(): Promise<unknown>;
  on(event: 'error', listener: (error: unknown) => void): unknown;
}

interface PlainClient extends Connectable {
  readonly options: RedisClientOptions | undefined;
  sendCommand(command: string[]): Promise<unknown>;
}

interface PoolClient extends Connectable {
  execute<T>(work: (client: PlainClient) => T): Promise<T>;
}

interface ClusterClient extends Connectable {
  readonly masters: readonly { readonly address: string }[];
  nodeClient(node: object): Promise<PlainClient> | PlainClient;
}

interface SentinelClient extends Connectable {
  getMasterNode(): Address | undefined;
  /** Private to node-redis, which has no public way to a sentinel client's login. */
  _execute?<T>(read: false, work: (primary: PlainClient) => Promise<T>): Promise<T>;
}

export type UserClient = PlainClient | PoolClient | ClusterClient | SentinelClient;

/** One listener per client, however many stores share it, which keeps its latest error. */
const heard = new WeakMap<object, { latest: unknown }>();

/**
 * Opens connections of our own to where the user's node-redis client leads. On the client itself we
 * could not see a long reply arriving, nor replace a silent socket. It is connected if need be, to
 * learn its database and nodes, and is never closed.
 */
export function borrowedDialer(client: UserClient, scope: ProbeScope | undefined): Dialer {
  if ('getMasterNode' in client) return followSentinel(client, scope);
  // Shared by overlapping attempts, which would otherwise pile up in a frozen client.
  let copying: Promise<Dialer> | undefined;
  return async (life, silenceLimit) => {
    if (!copying) await whenReady(client, life);
    copying ??= copy(client, scope).catch((error) => {
      copying = undefined;
      throw error;
    });
    return (await copying)(life, silenceLimit);
  };
}

/** Only the server knows the database once `select()` has been called. */
export async function selectedDatabase(
  send: (command: string[]) => Promise<unknown>,
): Promise<number | undefined> {
  const describe = async (): Promise<unknown> => {
    try {
      return await send(['CLIENT', 'INFO']);
    } catch (error) {
      if (!/unknown subcommand/i.test(String(error))) throw error;
      // Redis 6.0 can only list all its clients.
      const [id, list] = await Promise.all([send(['CLIENT', 'ID']), send(['CLIENT', 'LIST'])]);
      return `${list}`.split('\n').find((line) => line.startsWith(`id=${id} `));
    }
  };
  const database = / db=(\d+)/.exec(String(await describe().catch(ignore)))?.[1];
  return database === undefined ? undefined : Number(database);
}

async function copy(
  client: Exclude<UserClient, SentinelClient>,
  scope: ProbeScope | undefined,
): Promise<Dialer> {
  if ('masters' in client) return copyCluster(client, scope);
  if ('execute' in client) {
    const member = await client.execute((each) => each);
    return serverDialer(() => optionsOf(member), scope);
  }
  const database =
    (await selectedDatabase((command) => client.sendCommand(command))) ?? client.options?.database;
  return serverDialer(() => ({ ...optionsOf(client), database }), scope);
}

/** Only its nodes' clients show their options, with the addresses that `nodeAddressMap` gave. */
async function copyCluster(cluster: ClusterClient, scope: ProbeScope | undefined): Promise<Dialer> {
  const askNode = async (node: object) => optionsOf(await cluster.nodeClient(node));
  const root = await firstToSucceed(cluster.masters.map(async (node) => cluster.nodeClient(node)));
  const plan = clusterPlan(() => ({ rootNodes: [optionsOf(root)] }));
  const optionsAt = (address: string): Promise<RedisClientOptions> => {
    const node = cluster.isOpen && cluster.masters.find((each) => each.address === address);
    return node ? askNode(node) : plan.optionsAt(address);
  };
  const openClient = async (): Promise<object> => cluster;
  return async (life, silenceLimit) =>
    Object.assign(await openCluster({ ...plan, optionsAt }, scope, life, silenceLimit), {
      client: cluster,
      openClient,
    });
}

function followSentinel(sentinel: SentinelClient, scope: ProbeScope | undefined): Dialer {
  const execute = sentinel._execute?.bind(sentinel);
  if (!execute) {
    throw new ArgumentError(
      'INVALID_ARGUMENT',
      'This version of the node-redis sentinel client cannot be used. Give the options of createSentinel.',
    );
  }
  return async (life, silenceLimit) => {
    await whenReady(sentinel, life);
    const node = await execute(false, async (primary) => primary);
    const options = () => optionsOf(node);
    life.signal.throwIfAborted();
    const { host, port } = parseAddress(addressIn(options()));
    const poll = setInterval(() => {
      const primary = sentinel.getMasterNode();
      if (!primary || (primary.host === host && Number(primary.port) === port)) return;
      life.abort(new Error(`the sentinels have made ${primary.host}:${primary.port} the primary`));
    }, POLL_INTERVAL);
    unref(poll);
    life.signal.addEventListener('abort', () => clearInterval(poll));
    return serverDialer(options, scope)(life, silenceLimit);
  };
}

function optionsOf({ options = {} }: PlainClient): RedisClientOptions {
  const names = COPIED.split(' ');
  return withoutUrl(
    Object.fromEntries(Object.entries(options).filter(([name]) => names.includes(name))),
  );
}

async function whenReady(client: UserClient, life: AbortController): Promise<void> {
  const errors = errorsOf(client);
  if (!client.isOpen) {
    errors.latest = undefined;
    client.connect().catch((error) => {
      errors.latest ??= error;
    });
  }
  while (!isReady(client)) {
    if (errors.latest !== undefined) throw errors.latest;
    await pause(READY_POLL, undefined, { signal: life.signal, ref: false });
  }
  errors.latest = undefined;
}

function isReady(client: UserClient): boolean {
  return 'masters' in client ? client.masters.length > 0 : (client.isReady ?? client.isOpen);
}

function errorsOf(client: UserClient): { latest: unknown } {
  const known = heard.get(client);
  if (known) return known;
  const errors: { latest: unknown } = { latest: undefined };
  heard.set(client, errors);
  client.on('error', (error) => {
    errors.latest = error;
  });
  return errors;
}
