import type { RedisClientOptions } from '@keyv/redis';

export type Command = readonly (string | Buffer)[];

export interface ReplyFormat {
  readonly typeMapping: object;
}

export const AS_TEXT: ReplyFormat = { typeMapping: {} };
/** Bulk strings (RESP's `$`) come as Buffers. */
export const AS_BYTES: ReplyFormat = { typeMapping: { ['$'.charCodeAt(0)]: Buffer } };

export interface Features {
  /** What the server lets a script do. Some managed services refuse these. */
  readonly timeInScripts: boolean;
  readonly publishInScripts: boolean;
  /** True if it is known to evict, when it is full, the keys that expire first. */
  readonly evictsByTtl?: boolean;
}

/** What was found out about the server while connecting. */
export interface Findings {
  /** The keys of one command or script must share a slot: a cluster, or a proxy before shards. */
  readonly sharded: boolean;
  readonly features: Features;
  /** Advice on how the server is set up. */
  readonly warnings: readonly string[];
}

export const PLAIN_REDIS: Findings = {
  sharded: false,
  features: { timeInScripts: true, publishInScripts: true },
  warnings: [],
};

interface RouteBase extends Findings {
  readonly database: number;
  /** Sends to the primary that holds `slot`. */
  send(slot: number, command: Command, format: ReplyFormat): Promise<unknown>;
  /** Names that primary. */
  addressOf(slot: number): string;
  /** The addresses of the primaries, as far as they are known. */
  primaries(): readonly string[];
  /** How to open another connection to one of them. */
  optionsAt(address: string): Promise<RedisClientOptions>;
  /** Whether an error shows that the server is no longer what it was found to be. */
  isOutdatedBy?(error: unknown): boolean;
}

/** One connection to one endpoint. */
export interface ServerRoute extends RouteBase {
  readonly clustered: false;
  /** The node-redis client underneath. */
  readonly client: { ref(): void; unref(): void };
  bytesRead(): number;
}

/** A connection to each primary of a cluster. They fail and are replaced one by one. */
export interface ClusterRoute extends RouteBase {
  readonly clustered: true;
  /** A node-redis cluster for the user's own commands, once `openClient` has made one. */
  readonly client: object | undefined;
  openClient(): Promise<object>;
  sendTo(address: string, command: Command, format: ReplyFormat): Promise<unknown>;
  /** The primaries that are not known to be down, those that are connected first. */
  reachable(): readonly string[];
  /** The nodes to which a connection is open. One that is taking over a slot may be no primary yet. */
  connected(): readonly string[];
  /** One slot that the primary holds. */
  slotAt(address: string): number | undefined;
  /** Reads afresh which primary holds which slots, unless that was done within `maxAge` ms. */
  refresh(maxAge?: number): Promise<void>;
  /** Waits for the next attempt to connect to a primary that is down. */
  connectTo(address: string): Promise<unknown>;
  progress(address: string): number;
}

/** A working way to the data. */
export type Route = ServerRoute | ClusterRoute;

/**
 * Makes one route. Aborting `life` ends it and frees all that it holds, also half way through
 * connecting. The dialer aborts it too, with the cause, when the route breaks. `silenceLimit` is
 * for a route that keeps connections of its own.
 */
export type Dialer = (life: AbortController, silenceLimit: () => number) => Promise<Route>;
