import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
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
  sentinels: RedisServer[];
  stop(): Promise<void>;
}

const SENTINELS = 3;

async function startSentinelNode(name: string, primaryPort: number): Promise<RedisServer> {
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

/** A primary, a replica in step with it, and three sentinels that are ready to fail over. */
export async function startRedisSentinel(): Promise<RedisSentinel> {
  const name = 'tierkeep';
  const args = ['--repl-diskless-sync-delay', '0'];
  const primary = await startRedis({ args });
  const replica = await startRedis({ args: [...args, '--replicaof', HOST, String(primary.port)] });
  const replication = () => primary.command<string>('INFO', 'replication');
  await until(async () => (await replication()).includes('state=online'), 30_000);

  const sentinels = await Promise.all(
    Array.from({ length: SENTINELS }, () => startSentinelNode(name, primary.port)),
  );
  for (const sentinel of sentinels) {
    const info = () => sentinel.command<string>('INFO', 'sentinel');
    await until(async () => (await info()).includes(`slaves=1,sentinels=${SENTINELS}`), 30_000);
  }
  return {
    name,
    sentinelRootNodes: sentinels.map(({ port }) => ({ host: HOST, port })),
    primary,
    replica,
    sentinels,
    stop: () => stopAll([...sentinels, replica, primary]),
  };
}
