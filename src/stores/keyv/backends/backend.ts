/** What the tier knows about the store behind a Keyv. Keys are as the Keyv's callers give them. */
export interface Backend {
  readonly inProcess?: boolean;
  /** True if the cache's keys can be told from all others. */
  readonly ownsData?: boolean;
  /** True if the adapter's batch methods save nothing, or hide failures. */
  readonly oneByOne?: boolean;
  /** True if `list` leaves out expired keys. */
  readonly expiresKeys?: boolean;
  /** True for a key that must be escaped to reach the store as itself. */
  mangles?(key: string): boolean;
  /** The key itself, a digest of it where it is too long, or undefined if neither will do. */
  fit?(key: string): string | undefined;
  /** How to make room for a key that `fit` refuses. */
  readonly keyAdvice?: string;
  /** Lists this Keyv's keys, one round trip per step. */
  list?(): AsyncIterable<string[]> | Iterable<string[]>;
  /** True if the adapter's own `clear` would remove just the keys for which `doomed` is true. */
  clearsExactly?(doomed: (key: string) => boolean): boolean;
  /** A promise if calls must wait for a connection. */
  connecting?(): Promise<unknown> | undefined;
  /** True while the client queues calls until it has reconnected. */
  isOffline?(): boolean;
  /** Drops the store's connections without waiting for replies. */
  force?(): Promise<void>;
  /** Called once, on closing. False if others still need what the Keyv's `disconnect` would end. */
  release?(): boolean;
}

/** The most keys in one step of a listing. */
export const PAGE_SIZE = 1000;

/** The keys that start with `prefix`, without it. */
export function withoutPrefix(keys: readonly unknown[], prefix: string): string[] {
  return keys.flatMap((key) =>
    typeof key === 'string' && key.startsWith(prefix) ? [key.slice(prefix.length)] : [],
  );
}
