/**
 * What the tier knows about the adapter behind a Keyv. An empty profile assumes nothing, and such an
 * adapter gets only the calls that cache-manager sends. Keys are as the Keyv's callers give them.
 */
export interface AdapterProfile {
  readonly inProcess?: boolean;
  /** True if the cache's keys can be told from all others. */
  readonly ownsData?: boolean;
  /** True if tests prove that a batch call does the same as the single calls that it replaces. */
  readonly batches?: boolean;
  /** For a store that a batch of writes could harm. It gets single calls until the trial has passed. */
  readonly writeBatchTrial?:
    | { readonly passed: boolean; run(): Promise<void> | undefined }
    | undefined;
  /** True if a batch of writes locks its rows one after another. */
  readonly locksRows?: boolean;
  /** True if `list` leaves out expired keys. */
  readonly expiresKeys?: boolean;
  /** True for a key that must be escaped to reach the store as itself. */
  mangles?(key: string): boolean;
  /** The key itself, a digest of it where it is too long, or undefined if neither will do. */
  fit?(key: string): string | undefined;
  /** How to make room for a key that `fit` refuses. */
  readonly keyAdvice?: string;
  /** Lists this Keyv's keys, one round trip per step. It may leave out those not `wanted`. */
  list?(wanted: (key: string) => boolean): AsyncIterable<string[]> | Iterable<string[]>;
  /** True if a listing that fails may just end, with an `error` event. */
  readonly hidesListErrors?: boolean;
  /**
   * Whether to clear by deleting the listed keys, because the adapter's own `clear` would remove
   * more than the `wanted` ones. Default: false.
   */
  clearsByListing?(wanted: (key: string) => boolean): boolean;
  /** A promise if calls must wait for a connection. */
  connecting?(): Promise<unknown> | undefined;
  /** True while the client queues calls until it has reconnected. */
  isOffline?(): boolean;
  /** A number that changes whenever bytes arrive from the server. */
  bytesRead?(): number;
  /** True if a call that times out opens a new connection, so `force` must not wait for that. */
  readonly reconnectsToRetry?: boolean;
  /** Drops the store's connections without waiting for replies. */
  force?(): Promise<void>;
  /** Ends the connections that the adapter's `disconnect` leaves open. */
  end?(): void;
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

/** A Redis glob for the keys that start with `prefix`, whatever characters it holds. */
export function globFor(prefix: string): string {
  return `${prefix.replace(/[*?[\]\\]/g, '\\$&')}*`;
}
