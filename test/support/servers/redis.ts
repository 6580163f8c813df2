import { execFileSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createClient } from '@keyv/redis';
import { until } from '../async.js';
import { freePort, HOST } from '../ports.js';
import { findProgram } from '../programs.js';
import { makeCertificates } from './certificates.js';
import { type Server, startServer } from './process.js';

export interface RedisServer extends Server {
  /** Holds the password, if there is one. */
  readonly url: string;
  /** Runs one command on a connection of its own, and gives the raw RESP2 reply. */
  command<Reply = unknown>(...args: (string | number | Buffer)[]): Promise<Reply>;
  /** Adds or replaces a user whose password is `password`. Redis 6.0 has no rules for channels. */
  addUser(name: string, rights: readonly string[]): Promise<void>;
}

export interface RedisOptions {
  /** More arguments for redis-server, such as `['--maxmemory', '1mb']`. */
  args?: string[];
  password?: string;
  port?: number;
}

const BASE_ARGS = ['--bind', HOST, '--save', '', '--appendonly', 'no'];
/** Duplicating a client is much quicker than creating one. */
const blankClient = createClient();
const acceptsConnections = (log: string) => /ready to accept connections/i.test(log);

let version: number | undefined;

/** The major and minor version of the machine's server, such as 6.2. */
export function redisVersion(): number {
  const program = findProgram('redis-server');
  version ??= Number(/v=(\d+\.\d)/.exec(program ? `${execFileSync(program, ['-v'])}` : '')?.[1]);
  return version;
}

export const hasChannelRights = (): boolean => redisVersion() >= 6.2;

function asRedis(server: Server, password?: string, ca?: string): RedisServer {
  const credentials = password === undefined ? '' : `:${encodeURIComponent(password)}@`;
  const url = `${ca ? 'rediss' : 'redis'}://${credentials}${HOST}:${server.port}`;

  async function command<Reply>(...args: (string | number | Buffer)[]): Promise<Reply> {
    const client = blankClient.duplicate({
      url,
      disableClientInfo: true,
      socket: ca ? { tls: true, ca, reconnectStrategy: false } : { reconnectStrategy: false },
    });
    // The same failure rejects the call below.
    client.on('error', () => {});
    try {
      await client.connect();
      return await client.sendCommand<Reply>(
        args.map((arg) => (typeof arg === 'number' ? String(arg) : arg)),
      );
    } finally {
      if (client.isOpen) client.destroy();
    }
  }
  async function addUser(name: string, rights: readonly string[]): Promise<void> {
    const known = rights.filter((right) => hasChannelRights() || !right.startsWith('&'));
    await command('ACL', 'SETUSER', name, 'reset', 'on', '>password', ...known);
  }
  return Object.assign(server, { url, command, addUser });
}

export async function startRedis(options: RedisOptions = {}): Promise<RedisServer> {
  const { args = [], password } = options;
  const auth = password === undefined ? [] : ['--requirepass', password];
  const server = await startServer(
    'redis-server',
    ({ port }) => ({
      args: ['--port', String(port), ...BASE_ARGS, ...auth, ...args],
      isReady: acceptsConnections,
    }),
    options.port,
  );
  return asRedis(server, password);
}

/** Makes a snapshot fail, as on a full disk. The server then answers writes and PING with MISCONF. */
export async function breakSaving(server: RedisServer): Promise<void> {
  const [, folder = ''] = await server.command<string[]>('CONFIG', 'GET', 'dir');
  mkdirSync(join(folder, 'dump.rdb'));
  await server.command('CONFIG', 'SET', 'save', '3600 1');
  await server.command('BGSAVE');
  const isRefused = (error: Error) => error.message.startsWith('MISCONF');
  await until(() => server.command('PING').then(() => false, isRefused));
}

/** A Redis that speaks only TLS. `ca` is the PEM certificate that a client must trust. */
export async function startRedisTls(
  options: RedisOptions = {},
): Promise<RedisServer & { ca: string }> {
  const { args = [], password } = options;
  const auth = password === undefined ? [] : ['--requirepass', password];
  const certificates = await makeCertificates();
  const server = await startServer(
    'redis-server',
    ({ port, folder }) => ({
      args: [...tlsArgs(port, folder, certificates), ...BASE_ARGS, ...auth, ...args],
      isReady: acceptsConnections,
    }),
    options.port,
  );
  return Object.assign(asRedis(server, password, certificates.ca), { ca: certificates.ca });
}

type Certificates = Awaited<ReturnType<typeof makeCertificates>>;

function tlsArgs(port: number, folder: string, { ca, certificate, key }: Certificates): string[] {
  const files = Object.entries({ 'ca-cert': ca, cert: certificate, key }).flatMap(([name, pem]) => {
    writeFileSync(join(folder, name), pem);
    return [`--tls-${name}-file`, name];
  });
  return ['--port', '0', '--tls-port', String(port), '--tls-auth-clients', 'no', ...files];
}

async function stopAll(servers: Server[]): Promise<void> {
  await Promise.all(servers.map((server) => server.stop()));
}

export interface RedisCluster {
  rootNodes: { url: string }[];
  nodes: RedisServer[];
  /** With `tls`, the PEM certificate that a client must trust. */
  ca: string | undefined;
  stop(): Promise<void>;
}

export interface RedisClusterOptions {
  /** Default: 3. */
  primaries?: number;
  password?: string;
  tls?: boolean;
}

const SLOTS = 16_384;

export const slotsFrom = (first: number, last: number): number[] =>
  Array.from({ length: last - first + 1 }, (_, at) => first + at);

async function startClusterNode(password?: string, tls?: Certificates): Promise<RedisServer> {
  const server = await startServer('redis-server', async ({ port, folder }) => {
    const args = tls
      ? [...tlsArgs(port, folder, tls), '--tls-cluster', 'yes']
      : ['--port', String(port)];
    args.push(...BASE_ARGS, '--cluster-enabled', 'yes');
    if (password) args.push('--requirepass', password);
    if (redisVersion() >= 7) args.push('--cluster-port', String(await freePort()));
    return { args, isReady: acceptsConnections };
  });
  return asRedis(server, password, tls?.ca);
}

async function introduce(node: RedisServer, newcomer: RedisServer): Promise<void> {
  // Before Redis 7 there is no such setting, and the port of the cluster's bus is 10,000 higher.
  const [, ...busPort] = await newcomer.command<string[]>('CONFIG', 'GET', 'cluster-port');
  await node.command('CLUSTER', 'MEET', HOST, newcomer.port, ...busPort);
}

/** Primaries that share the slots evenly, in the order of `nodes`. */
export async function startRedisCluster(options: RedisClusterOptions = {}): Promise<RedisCluster> {
  const { primaries = 3, password } = options;
  const tls = options.tls ? await makeCertificates() : undefined;
  const nodes = await Promise.all(
    Array.from({ length: primaries }, () => startClusterNode(password, tls)),
  );
  const firstSlot = (index: number) => Math.floor((index * SLOTS) / primaries);
  for (const [index, node] of nodes.entries()) {
    await node.command(
      'CLUSTER',
      'ADDSLOTS',
      ...slotsFrom(firstSlot(index), firstSlot(index + 1) - 1),
    );
    await node.command('CLUSTER', 'SET-CONFIG-EPOCH', index + 1);
  }
  for (const [index, node] of nodes.entries()) {
    for (const other of nodes.slice(0, index)) await introduce(other, node);
  }
  for (const node of nodes) {
    const info = () => node.command<string>('CLUSTER', 'INFO');
    await until(async () => (await info()).includes('cluster_state:ok'), 30_000);
  }
  return {
    rootNodes: nodes.map(({ url }) => ({ url })),
    nodes,
    ca: tls?.ca,
    stop: () => stopAll(nodes),
  };
}

/** Adds a primary with no slots. */
export async function addClusterNode(cluster: RedisCluster): Promise<RedisServer> {
  const newcomer = await startClusterNode();
  const id = await idOf(newcomer);
  for (const node of cluster.nodes) await introduce(node, newcomer);
  for (const node of cluster.nodes) {
    await until(async () => (await node.command<string>('CLUSTER', 'NODES')).includes(id), 30_000);
  }
  const info = () => newcomer.command<string>('CLUSTER', 'INFO');
  await until(async () => (await info()).includes('cluster_state:ok'), 30_000);
  cluster.nodes.push(newcomer);
  return newcomer;
}

const idOf = (node: RedisServer) => node.command<string>('CLUSTER', 'MYID');

/** Moves slots with their keys, by the steps of `redis-cli --cluster reshard`, a hundred at a time. */
export async function moveSlots(
  cluster: RedisCluster,
  slots: readonly number[],
  from: RedisServer,
  to: RedisServer,
): Promise<void> {
  const [fromId, toId] = await Promise.all([idOf(from), idOf(to)]);
  const order = [...new Set([to, from, ...cluster.nodes])];
  const clients = await Promise.all(
    order.map(({ url }) => blankClient.duplicate({ url }).connect()),
  );
  const [target, source] = clients as [typeof blankClient, typeof blankClient];
  const move = async (slot: string) => {
    await target.sendCommand(['CLUSTER', 'SETSLOT', slot, 'IMPORTING', fromId]);
    await source.sendCommand(['CLUSTER', 'SETSLOT', slot, 'MIGRATING', toId]);
    for (;;) {
      const keys = await source.sendCommand<string[]>(['CLUSTER', 'GETKEYSINSLOT', slot, '100']);
      if (keys.length === 0) break;
      await source.sendCommand(['MIGRATE', HOST, `${to.port}`, '', '0', '5000', 'KEYS', ...keys]);
    }
    for (const client of clients) {
      // A node that has heard of the loss of its last slot is a replica already, and refuses this.
      await client.sendCommand(['CLUSTER', 'SETSLOT', slot, 'NODE', toId]).catch((error) => {
        if (client === target) throw error;
      });
    }
  };
  try {
    for (let at = 0; at < slots.length; at += 100) {
      await Promise.all(slots.slice(at, at + 100).map((slot) => move(`${slot}`)));
    }
  } finally {
    for (const client of clients) client.destroy();
  }
}

/** Does what `redis-cli --cluster del-node` does. The node, which must have no slots, keeps running. */
export async function removeClusterNode(cluster: RedisCluster, leaver: RedisServer): Promise<void> {
  const id = await idOf(leaver);
  for (const node of cluster.nodes) {
    if (node !== leaver) await node.command('CLUSTER', 'FORGET', id);
  }
  await leaver.command('CLUSTER', 'RESET', 'SOFT');
}

/** Adds a node that copies `primary`, and is promoted within seconds of its loss. */
export async function addClusterReplica(
  cluster: RedisCluster,
  primary: RedisServer,
): Promise<RedisServer> {
  const replica = await startClusterNode();
  cluster.nodes.push(replica);
  for (const node of cluster.nodes) {
    await node.command('CONFIG', 'SET', 'cluster-node-timeout', 1000);
    await node.command('CONFIG', 'SET', 'repl-diskless-sync-delay', 0);
    if (node !== replica) await introduce(node, replica);
  }
  const id = await primary.command<string>('CLUSTER', 'MYID');
  await until(() => replica.command('CLUSTER', 'REPLICATE', id), 30_000);
  const replication = () => replica.command<string>('INFO', 'replication');
  await until(async () => (await replication()).includes('master_link_status:up'), 30_000);
  for (const node of cluster.nodes) {
    const replicas = () => node.command<string[]>('CLUSTER', 'REPLICAS', id);
    await until(async () => (await replicas()).length > 0, 30_000);
  }
  return replica;
}

export interface RedisSentinel {
  name: string;
  sentinelRootNodes: { host: string; port: number }[];
  /** The roles at the start. Kill `primary`, and `replica` is promoted within seconds. */
  primary: RedisServer;
  replica: RedisServer;
  /** `replica`, and any more that were asked for. */
  replicas: RedisServer[];
  sentinels: RedisServer[];
  stop(): Promise<void>;
}

const SENTINELS = 3;

export async function startSentinelNode(name: string, primaryPort: number): Promise<RedisServer> {
  const server = await startServer('redis-server', ({ port, folder }) => {
    const file = join(folder, 'sentinel.conf');
    const lines = [
      `port ${port}`,
      `bind ${HOST}`,
      `sentinel monitor ${name} ${HOST} ${primaryPort} 2`,
      `sentinel down-after-milliseconds ${name} 1000`,
      `sentinel failover-timeout ${name} 2000`,
    ];
    writeFileSync(file, `${lines.join('\n')}\n`);
    return { args: [file, '--sentinel'], isReady: (log) => log.includes('+monitor') };
  });
  return asRedis(server);
}

/** A primary, replicas in step with it, and three sentinels that are ready to fail over. */
export async function startRedisSentinel(replicaCount = 1): Promise<RedisSentinel> {
  const name = 'tierkeep';
  const args = ['--repl-diskless-sync-delay', '0'];
  const primary = await startRedis({ args });
  const replicas = await Promise.all(
    Array.from({ length: replicaCount }, () =>
      startRedis({ args: [...args, '--replicaof', HOST, String(primary.port)] }),
    ),
  );
  const replication = () => primary.command<string>('INFO', 'replication');
  await until(
    async () => (await replication()).split('state=online').length > replicaCount,
    30_000,
  );

  const sentinels = await Promise.all(
    Array.from({ length: SENTINELS }, () => startSentinelNode(name, primary.port)),
  );
  for (const sentinel of sentinels) {
    const info = () => sentinel.command<string>('INFO', 'sentinel');
    const whole = `slaves=${replicaCount},sentinels=${SENTINELS}`;
    await until(async () => (await info()).includes(whole), 30_000);
  }
  return {
    name,
    sentinelRootNodes: sentinels.map(({ port }) => ({ host: HOST, port })),
    primary,
    replica: replicas[0] as RedisServer,
    replicas,
    sentinels,
    stop: () => stopAll([...sentinels, ...replicas, primary]),
  };
}
