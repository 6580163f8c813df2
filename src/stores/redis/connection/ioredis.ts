import { setTimeout as pause } from 'node:timers/promises';
import type { ConnectionOptions } from 'node:tls';
import type { RedisClientOptions, RedisClusterOptions } from '@keyv/redis';
import { ignore } from '../../../support/errors.js';
import { checkText, invalidOption } from '../../../support/validate.js';
import { READY_POLL, selectedDatabase } from './borrowed.js';
import { type Address, withoutUrl, withSocket } from './client.js';
import { openCluster } from './cluster.js';
import { type AddressMap, clusterPlan } from './cluster-plan.js';
import type { ProbeScope } from './probe.js';
import type { Dialer } from './route.js';
import { type RedisSentinelOptions, sentinelDialer } from './sentinel.js';
import { serverDialer } from './server.js';

/** Where one server is, in the words of ioredis and of most services' manuals. */
export interface RedisHostOptions {
  /** Default: `'localhost'`. */
  readonly host?: string | undefined;
  /** Default: 6379. */
  readonly port?: number | string | undefined;
  /** A Unix socket, in place of the host and port. Default: none. */
  readonly path?: string | undefined;
  /** Default: the server's default user. */
  readonly username?: string | undefined;
  /** Default: none. */
  readonly password?: string | undefined;
  /** The number of the database. Default: 0. */
  readonly db?: number | string | undefined;
  /** `true`, or the options of `tls.connect`. Default: no TLS. */
  readonly tls?: boolean | ConnectionOptions | undefined;
  /** The IP version to look the host up for: 4 or 6. Default: either. */
  readonly family?: number | undefined;
}

interface IoRedisOptions extends RedisHostOptions {
  readonly connectionName?: string;
  readonly name?: string;
  readonly sentinels?: readonly Partial<Address>[];
  readonly sentinelUsername?: string;
  readonly sentinelPassword?: string;
  readonly sentinelTLS?: ConnectionOptions;
  readonly enableTLSForSentinelMode?: boolean;
  readonly natMap?: AddressMap;
  readonly redisOptions?: RedisHostOptions;
}

/** The part of an ioredis or iovalkey client or cluster that we use. */
export interface IoRedisClient {
  readonly status: string;
  readonly options: IoRedisOptions;
  connect(): Promise<unknown>;
  call(...command: string[]): Promise<unknown>;
  nodes?(): IoRedisClient[];
}

const TRANSLATED = `host port path db tls family connectionName sentinels sentinelUsername
  sentinelPassword sentinelTLS enableTLSForSentinelMode natMap`.split(/\s+/);
/** These tell ioredis how to queue and reconnect, which the store decides for itself. */
const IGNORED = `lazyConnect maxRetriesPerRequest retryStrategy reconnectOnError enableReadyCheck
  enableOfflineQueue enableAutoPipelining connectTimeout commandTimeout keepAlive noDelay
  showFriendlyErrorStack`.split(/\s+/);
export const HOST_OPTIONS = [...TRANSLATED, ...IGNORED];
const SENTINEL_PORT = 26_379;

export function isIoRedis(client: object): boolean {
  return 'status' in client && 'options' in client && 'call' in client;
}

/** Turns the options that ioredis has into node-redis's, and keeps the others. */
export function fromHostOptions(given: object): RedisClientOptions | RedisSentinelOptions {
  const kept = Object.entries(given).filter(([name]) => !HOST_OPTIONS.includes(name));
  return translate(given, Object.fromEntries(kept));
}

/**
 * Opens connections of our own to where `client` leads. It is never closed. Like the client, each new
 * connection reads its options afresh. Only the database stays, since the cache's data is there.
 */
export function ioRedisDialer(client: IoRedisClient, scope: ProbeScope | undefined): Dialer {
  let dial: Dialer | undefined;
  return async (life, silenceLimit) => {
    dial ??= await (client.nodes ? followCluster(client, scope, life) : follow(client, scope));
    return dial(life, silenceLimit);
  };
}

async function follow(client: IoRedisClient, scope: ProbeScope | undefined): Promise<Dialer> {
  const send = (command: string[]) => client.call(...command);
  const db = (client.status === 'ready' ? await selectedDatabase(send) : null) ?? client.options.db;
  const current = () => translate({ ...client.options, db });
  return client.options.sentinels
    ? sentinelDialer(current as () => RedisSentinelOptions, scope)
    : serverDialer(() => withoutUrl(current() as RedisClientOptions), scope);
}

/** A cluster shows its nodes, with their logins, only while it is connecting or connected. */
async function followCluster(
  cluster: IoRedisClient,
  scope: ProbeScope | undefined,
  life: AbortController,
): Promise<Dialer> {
  let nodes: IoRedisClient[] = [];
  const knownNodes = (): IoRedisClient[] => {
    const shown = cluster.nodes?.() ?? [];
    if (shown.length > 0) nodes = shown;
    return nodes;
  };
  if (cluster.status === 'wait') cluster.connect().catch(ignore);
  while (knownNodes().length === 0) {
    await pause(READY_POLL, undefined, { signal: life.signal, ref: false });
  }
  const plan = clusterPlan(() => {
    // A node has a copy of these from when it was made, and is made anew when its connection drops.
    const { natMap, redisOptions: { username, password, tls } = {} } = cluster.options;
    const login = present({ username, password, tls }) as IoRedisOptions;
    const rootNodes = knownNodes().map(({ options }) => translate({ ...options, ...login }));
    return { rootNodes, nodeAddressMap: natMap } as RedisClusterOptions;
  });
  return (own, silenceLimit) => openCluster(plan, scope, own, silenceLimit);
}

function translate(
  options: IoRedisOptions,
  base: RedisClientOptions = {},
): RedisClientOptions | RedisSentinelOptions {
  const { host, port, path, db, tls, family, sentinels } = options;
  const login = present({
    username: options.username,
    password: options.password,
    name: options.connectionName,
    database: wholeNumber(db, 'db', 2 ** 31 - 1),
  });
  if (!sentinels) {
    const place = path
      ? { path }
      : { host: host == null ? host : checkText(host, 'host'), port: wholeNumber(port, 'port') };
    const socket = { ...present({ ...place, family }), ...tlsSocket(tls) };
    return withSocket({ ...base, ...login }, socket);
  }
  return {
    name: options.name as string,
    sentinelRootNodes: sentinels.map((node) => ({
      host: node.host ?? 'localhost',
      port: Number(node.port ?? SENTINEL_PORT),
    })),
    nodeAddressMap: options.natMap,
    nodeClientOptions: withSocket(login, tlsSocket(options.enableTLSForSentinelMode && tls)),
    sentinelClientOptions: withSocket(
      present({ username: options.sentinelUsername, password: options.sentinelPassword }),
      tlsSocket(options.sentinelTLS),
    ),
  };
}

function tlsSocket(tls: RedisHostOptions['tls']): object {
  if (!tls) return {};
  if (tls === true) return { tls };
  if (typeof tls === 'object') return { ...tls, tls: true };
  throw invalidOption('tls', tls, 'true, or the options of tls.connect');
}

/** Text is taken too, since these often come from the environment. */
function wholeNumber(value: unknown, name: string, most = 65_535): number | undefined {
  if (value === undefined || value === null) return undefined;
  if (/^\d+$/.test(String(value)) && Number(value) <= most) return Number(value);
  throw invalidOption(name, value, `a whole number from 0 to ${most}`);
}

/** ioredis fills what was not given with null or ''. */
function present(options: object): RedisClientOptions {
  return Object.fromEntries(Object.entries(options).filter(([, each]) => (each ?? '') !== ''));
}
