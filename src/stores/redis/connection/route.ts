import { createClient, type RedisClientOptions } from '@keyv/redis';

export type Command = readonly (string | Buffer)[];

export interface ReplyFormat {
  readonly typeMapping: object;
}

export const AS_TEXT: ReplyFormat = { typeMapping: {} };
/** Bulk strings (RESP's `$`) come as Buffers. */
export const AS_BYTES: ReplyFormat = { typeMapping: { ['$'.charCodeAt(0)]: Buffer } };

/** The part of a node-redis 5 or 6 client that we use. */
export interface NodeClient {
  readonly isOpen: boolean;
  readonly isReady: boolean;
  readonly options: RedisClientOptions | undefined;
  connect(): Promise<unknown>;
  destroy(): void;
  duplicate(overrides: RedisClientOptions): NodeClient;
  sendCommand(command: Command, format: ReplyFormat): Promise<unknown>;
  subscribe(channel: string, listener: (text: string) => void): Promise<void>;
  on(event: 'error', listener: (error: unknown) => void): unknown;
}

/** A working way to the data: one server, or every primary of a cluster. */
export interface Route {
  /** The node-redis client or cluster underneath. */
  readonly client: object;
  readonly clustered: boolean;
  readonly database: number;
  /** Sends to the primary that holds `slot`. */
  send(slot: number, command: Command, format: ReplyFormat): Promise<unknown>;
  /** Names that primary. */
  addressOf(slot: number): string;
  /** The addresses of the primaries, as far as they are known. */
  primaries(): string[];
  clientAt(address: string): Promise<NodeClient>;
}

/**
 * Makes one route. Aborting `life` ends it and frees all that it holds, also half way through
 * connecting. The dialer aborts it too, with the cause, when the route breaks.
 */
export type Dialer = (life: AbortController) => Promise<Route>;

const blanks = new Map<RedisClientOptions['RESP'], NodeClient>();

export function nodeRoute(client: NodeClient, database = client.options?.database ?? 0): Route {
  const socket: { host?: string; port?: number; path?: string } = client.options?.socket ?? {};
  const address = socket.path ?? `${socket.host}:${socket.port}`;
  return {
    client,
    clustered: false,
    database,
    send: (_slot, command, format) => client.sendCommand(command, format),
    addressOf: () => address,
    primaries: () => [address],
    clientAt: async () => client,
  };
}

export function standaloneDialer(options: RedisClientOptions): Dialer {
  return async (life) =>
    nodeRoute(await connect(newClient({ ...options, ...supervised(options, life) }), life));
}

/** `createClient` builds a class for each new set of options, far too slowly for a retry. */
export function newClient(options: RedisClientOptions): NodeClient {
  const { RESP } = options;
  const blank = blanks.get(RESP) ?? (createClient({ RESP }) as unknown as NodeClient);
  blanks.set(RESP, blank);
  return blank.duplicate(options);
}

/** Overrides that leave queueing and reconnecting to us. */
export function supervised(
  options: RedisClientOptions | undefined,
  life: AbortController,
): RedisClientOptions {
  // The signal reaches a socket that is still connecting, which `destroy()` does not.
  const socket = { ...options?.socket, reconnectStrategy: false as const, signal: life.signal };
  return {
    socket,
    disableOfflineQueue: true,
    clientSideCache: undefined,
    maintNotifications: 'disabled',
  };
}

/** Connects a client of our own, and ties it to `life`. */
export async function connect(client: NodeClient, life: AbortController): Promise<NodeClient> {
  client.on('error', (error) => life.abort(error));
  destroyWith(life, client);
  await client.connect();
  return client;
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
