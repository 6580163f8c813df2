import type { LoadOutcome, MissReason, NotStoredReason } from '../core/observer.js';
import type { BatchEvent } from '../functions/host.js';

/**
 * Every event and its payload. `store` is a tier's label (`primary`, `secondary:0`, ...), `tier` its
 * position, and `key` includes the prefix of a namespace. Times are in ms.
 */
export interface CacheEvents {
  /** `get` found a value in `store`, or that store failed. */
  get: { key: string; value?: unknown; store?: string; error?: unknown };
  /** Once with `error` for each store that failed, then once with `values`. */
  mget: {
    keys: string[];
    values?: unknown[];
    error?: unknown;
    /** @deprecated Never set, though cache-manager declares it. Read `values`. */
    value?: unknown[];
  };
  /** `ttl` found an entry, or a store failed. */
  ttl: { key: string; value?: { value: unknown; expires: number | undefined }; error?: unknown };
  /** Once for each `store` that took the value, then once without for the whole call. */
  set: { key: string; value: unknown; store?: string; error?: unknown };
  mset: { list: { key: string; value: unknown; ttl?: number | undefined }[]; error?: unknown };
  del: { key: string; error?: unknown };
  mdel: { keys: string[]; error?: unknown };
  /** The payload is the error, if there was one. */
  clear: unknown;
  /** A background load ended. With `error`, `value` is the old value, which is kept. */
  refresh: { key: string; value: unknown; error?: unknown };

  hit: { key: string; store: string; tier: number; timeLeft: number; stale: boolean };
  miss: { key: string; reason: MissReason };
  load: {
    key: string;
    duration: number;
    outcome: LoadOutcome;
    background: boolean;
    error?: unknown;
  };
  /** A load ended with a value that was not stored. */
  notStored: { key: string; reason: NotStoredReason; error?: unknown };
  /** A call shared another's lookup or load. */
  coalesced: { key: string };
  /** A memory tier dropped an entry to make room. */
  evict: { key: string; value: unknown; store: string };
  /** A memory tier freed an expired entry. */
  expire: { key: string; value: unknown; store: string };
  /** A failure of a tier, or one that no caller was told of. It never throws when unheard. */
  error: { error: Error; source: ErrorSource; key?: string | undefined; store?: string };

  /** With `node`, only that node of a cluster is down, and the rest of the tier is in use. */
  tierDown: { store: string; tier: number; error: Error; node?: string };
  tierUp: { store: string; tier: number; node?: string };
  /** A queue of the tier passed its bound. */
  overflow: { store: string; tier: number; queue: 'writes' | 'repairs' };
  /** Other processes' writes may go unheard from now on. */
  busDown: { error: Error };
  /** They are heard again, and the local tiers have been dropped. */
  busUp: undefined;
  /** Another process's write was applied to the local tiers. */
  invalidated: { keys: string[]; tags: string[]; pattern: string | undefined; clear: boolean };

  retry: { key: string; attempt: number; delay: number; error: unknown };
  /** A loader's circuit changed. `name` is its namespace's prefix, then its own name. */
  circuit: { name: string; state: 'open' | 'half-open' | 'closed' };
  /** A load waits for a place under its concurrency limit. */
  queued: { key: string };
  /** A loader's `fetchMany` ended. */
  batch: BatchEvent;
}

export type ErrorSource = 'tier' | 'bus' | 'load' | 'hook' | 'listener';

type DeclaredEvent = 'get' | 'mget' | 'set' | 'mset' | 'del' | 'clear' | 'refresh';

/** The listeners that cache-manager declares under this name. `CacheEvents` has every event. */
export type Events = { [Name in DeclaredEvent]: (payload: CacheEvents[Name]) => void };

export const EVENT_NAMES = Object.keys({
  ...{ get: 0, mget: 0, ttl: 0, set: 0, mset: 0, del: 0, mdel: 0, clear: 0, refresh: 0 },
  ...{ hit: 0, miss: 0, load: 0, notStored: 0, coalesced: 0, evict: 0, expire: 0, error: 0 },
  ...{ tierDown: 0, tierUp: 0, overflow: 0, busDown: 0, busUp: 0, invalidated: 0 },
  ...{ retry: 0, circuit: 0, queued: 0, batch: 0 },
} satisfies Record<keyof CacheEvents, 0>) as (keyof CacheEvents)[];
