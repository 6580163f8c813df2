import { once } from 'node:events';
import { createConnection, isIP, type NetConnectOpts, type Socket } from 'node:net';
import { createClient, type RedisClientOptions } from '@keyv/redis';
import { ignore } from '../../../support/errors.js';
import { reportStep } from './life.js';
import { NO_TLS, watchForPlainServer } from './plain-server.js';
import { type Command, PLAIN_REDIS, type ReplyFormat, type ServerRoute } from './route.js';
import { optionsInQuery } from './url.js';

const DEFAULT_PORT = 6379;
/** What TLS makes of an answer in plain text. */
const NOT_A_HANDSHAKE = /^ERR_SSL_(WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG)$/;
/** What a server says before it closes a new connection: at `maxclients`, or in protected mode. */
const TURNED_AWAY = /^-((?:ERR max number of clients|DENIED)[^.\r]*)/;

/** The part of a node-redis client that we use. */
export interface NodeClient {
  readonly options: RedisClientOptions;
  connect(): Promise<unknown>;
  destroy(): void;
  ref(): void;
  unref(): void;
  duplicate(overrides: RedisClientOptions): NodeClient;
  sendCommand(command: Command, format: ReplyFormat): Promise<unknown>;
  subscribe(channels: string | string[], listener: (text: string) => void): Promise<void>;
  on(event: 'error' | 'connect' | 'invalidate', listener: (detail: unknown) => void): unknown;
}

export interface Address {
  readonly host: string;
  readonly port: number;
}

/** The socket options that we read. node-redis types them as a union that is hard to merge. */
export interface SocketOptions extends Partial<Address> {
  readonly path?: string;
  readonly tls?: boolean;
  readonly servername?: string;
}

export function socketOf(options: RedisClientOptions | undefined): SocketOptions {
  return (options?.socket ?? {}) as SocketOptions;
}

export function withSocket(options: RedisClientOptions, socket: object): RedisClientOptions {
  return { ...options, socket: { ...options.socket, ...socket } as RedisClientOptions['socket'] };
}

export function addressIn(options: RedisClientOptions): string {
  const { path, host = 'localhost', port = DEFAULT_PORT } = socketOf(options);
  return path ?? `${host}:${port}`;
}

const blanks = new Map<RedisClientOptions['RESP'], NodeClient>();

/** `createClient` builds a class for each new set of options, far too slowly for a retry. */
function newClient(options: RedisClientOptions): NodeClient {
  const { RESP } = options;
  const blank = blanks.get(RESP) ?? (createClient({ RESP }) as unknown as NodeClient);
  blanks.set(RESP, blank);
  return blank.duplicate(options);
}

/** The same options with the URL taken apart. Throws if they cannot be used. */
export function withoutUrl(options: RedisClientOptions): RedisClientOptions {
  const { url, ...parsed } = newClient(
    withSocket({ ...options, maintNotifications: 'disabled' }, {}),
  ).options;
  if (!url) return parsed;
  const { socket = {}, ...inQuery } = optionsInQuery(url, options);
  return withSocket({ ...parsed, ...inQuery }, socket);
}

/**
 * Connects a client that lasts as long as `life`, and does not keep the process alive by itself.
 * The commands that `greet` sends leave together with the login, so they cost no round trip.
 */
export async function connect<Answer>(
  options: RedisClientOptions,
  life: AbortController,
  greet: (client: NodeClient) => Promise<Answer>,
): Promise<[route: ServerRoute, answer: Answer]> {
  // node-redis does not show its socket, whose count of bytes tells a slow reply from none. Node
  // hands a plain socket to the `construct` option of streams, and runs TLS over a socket of ours.
  let socket = socketOf(options).tls ? await openSocket(options, life) : undefined;
  function construct(this: Socket, done: () => void): void {
    socket = this;
    done();
  }
  life.signal.throwIfAborted();
  const client = newClient({
    ...withSocket(options, {
      ...(socket ? { socket, servername: serverName(options) } : { construct }),
      reconnectStrategy: false,
      // The signal reaches a socket that is still connecting, which `destroy()` does not.
      signal: life.signal,
    }),
    credentialsProvider: credentialsFor(options, life),
    disableOfflineQueue: false,
    clientSideCache: undefined,
    maintNotifications: 'disabled',
  });
  client.on('error', (error) =>
    life.abort(NOT_A_HANDSHAKE.test(codeOf(error)) ? new Error(NO_TLS) : error),
  );
  client.on('connect', () => {
    reportStep(life);
    if (socketOf(options).tls) return;
    // node-redis takes this for the answer to a command whose errors it ignores.
    socket?.once('data', (first: Buffer) => {
      const refusal = TURNED_AWAY.exec(first.toString('latin1', 0, 300))?.[1];
      if (refusal !== undefined) life.abort(new Error(refusal));
    });
  });
  client.unref();
  destroyWith(life, client);
  // What node-redis throws once its socket is gone says nothing of why.
  const connecting = client.connect().catch((error) => Promise.reject(life.signal.reason ?? error));
  const [, answer] = await Promise.all([connecting, greetAfterLogin(client, greet, life)]);
  life.signal.throwIfAborted();
  const address = addressIn(options);
  const route: ServerRoute = {
    ...PLAIN_REDIS,
    clustered: false,
    client,
    database: options.database ?? 0,
    send: (_slot, command, format) => client.sendCommand(command, format),
    addressOf: () => address,
    primaries: () => [address],
    optionsAt: async () => options,
    bytesRead: () => socket?.bytesRead ?? 0,
  };
  return [route, answer];
}

/** A refused login fails the greeting too, but only the login's own error names the cause. */
async function greetAfterLogin<Answer>(
  client: NodeClient,
  greet: (client: NodeClient) => Promise<Answer>,
  life: AbortController,
): Promise<Answer> {
  try {
    return await greet(client);
  } catch (error) {
    await new Promise((resolve) => process.nextTick(resolve));
    throw life.signal.reason ?? error;
  }
}

async function openSocket(options: RedisClientOptions, life: AbortController): Promise<Socket> {
  life.signal.throwIfAborted();
  const place = {
    ...socketOf(options),
    port: socketOf(options).port ?? DEFAULT_PORT,
  } as NetConnectOpts;
  const startedAt = performance.now();
  const socket = createConnection({
    noDelay: true,
    keepAlive: true,
    keepAliveInitialDelay: 5000,
    ...place,
    signal: life.signal,
  });
  socket.on('error', (error) => life.abort(error)).unref();
  await once(socket, 'connect');
  reportStep(life);
  watchForPlainServer(socket, place, performance.now() - startedAt, life);
  return socket;
}

function codeOf(error: unknown): string {
  return `${(error as { code?: unknown } | undefined)?.code}`;
}

/** The name for SNI, by which some services route. It may not be an IP address. */
export function serverName(options: RedisClientOptions): string | undefined {
  const { servername, host = 'localhost' } = socketOf(options);
  return servername ?? (isIP(host) ? undefined : host);
}

/** node-redis stays subscribed to a stream of credentials when its socket breaks. */
function credentialsFor(
  { credentialsProvider: provider }: RedisClientOptions,
  { signal }: AbortController,
): RedisClientOptions['credentialsProvider'] {
  if (provider?.type !== 'streaming-credentials-provider') return provider;
  return {
    type: provider.type,
    onReAuthenticationError: (error) => provider.onReAuthenticationError(error),
    async subscribe(listener) {
      const [credentials, subscription] = await provider.subscribe(listener);
      if (signal.aborted) subscription.dispose();
      else signal.addEventListener('abort', () => subscription.dispose());
      return [credentials, { dispose: ignore }];
    },
  };
}

export function destroyWith(life: AbortController, client: Pick<NodeClient, 'destroy'>): void {
  life.signal.throwIfAborted();
  life.signal.addEventListener('abort', () => {
    try {
      client.destroy();
    } catch {
      // It throws if the connection is closed already.
    }
  });
}
