import type { Duration } from '../support/duration.js';

/** The part of a Standard Schema (standardschema.dev) that we use. Zod, Valibot and ArkType have it. */
export interface StandardSchema {
  readonly '~standard': {
    readonly validate: (
      value: unknown,
    ) => { readonly issues?: unknown } | Promise<{ readonly issues?: unknown }>;
  };
}

/** How a write waits for the tiers. */
export interface WriteOptions {
  /** Wait for the first tier only. The rest are written in order, and `flush()` waits for them. Default: false. */
  nonBlocking?: boolean | undefined;
  /** Reject when a tier that was waited for fails or is out of use. `wrap` ignores it. Default: false. */
  strict?: boolean | undefined;
}

/** How a value is stored. */
export interface SetOptions<T = unknown> extends WriteOptions {
  /** How long the value is fresh. `0` and `Infinity` mean for ever. Default: each store's own TTL, or for ever. */
  ttl?: Duration | ((value: T) => Duration | undefined) | undefined;
  /** A TTL per tier, fastest first, in place of `ttl`. `undefined` gives that tier `ttl`. */
  tierTtls?: readonly (Duration | undefined)[] | undefined;
  /** Shortens each TTL at random, by up to this share of it (0 to 1) or this duration (such as `'5s'`). Default: 0. */
  jitter?: number | string | undefined;
  /** Stores `undefined` for this long, so that `wrap` does not load it again. Default: it is not stored. */
  negativeTtl?: Duration | false | undefined;
  /** A value for which this returns false is not stored. */
  shouldCache?: ((value: T) => boolean) | undefined;
  /** Names by which `invalidateTags` can drop the entry, 100 at most. They add to a namespace's. */
  tags?: readonly string[] | undefined;
  /** Stored beside the value, and returned by `getEntry`. */
  metadata?: unknown;
  /** Each hit restarts `ttl`, until the entry is this old. Default: hits do not extend an entry. */
  sliding?: Duration | false | undefined;
  /** For this long after expiry, `wrap` answers with the old value and reloads in the background. Default: 0. */
  staleWhileRevalidate?: Duration | undefined;
  /** For this long after expiry, `wrap` answers with the old value if the loader fails. Default: 0. */
  staleIfError?: Duration | undefined;
}

export interface RetryOptions {
  /** How many more times to call a loader that failed. Default: 2. */
  retries?: number | undefined;
  /** The first delay, which grows exponentially with jitter. Default: 100 ms. */
  delay?: Duration | undefined;
  /** The longest delay. Default: 10 s. */
  maxDelay?: Duration | undefined;
  /** Whether an error is worth a retry. Default: all are. */
  when?: ((error: unknown) => boolean) | undefined;
}

export interface CircuitBreakerOptions {
  /** How many failures in a row open the circuit. Default: 5. */
  threshold?: number | undefined;
  /** How long loads are refused before one is tried again. Default: 10 s. */
  halfOpenAfter?: Duration | undefined;
  /** Keeps this circuit apart from others that have the same settings in the same namespace. */
  name?: string | undefined;
}

export interface ConcurrencyOptions {
  /** How many loaders may run at once. */
  limit: number;
  /** How many more may wait. Past that a load fails with `LOAD_QUEUE_FULL`. Default: 1,000. */
  queue?: number | undefined;
  /** Keeps this limit apart from others that have the same settings in the same namespace. */
  name?: string | undefined;
}

/** The part of a rate limiter that loads use. */
export interface LoadLimiter {
  /** True if users and background work wait in separate lines. */
  readonly adaptive?: boolean;
  acquire(
    key: string,
    options: {
      maxWait?: Duration;
      cost?: number;
      signal: AbortSignal;
      priority: 'user' | 'background';
    },
  ): Promise<unknown>;
}

export interface LoadRateLimit {
  limiter: LoadLimiter;
  /** The limiter's key, or a function from the cache key to it. Default: `'load'`, one budget for all. */
  key?: string | ((key: string) => string) | undefined;
  /** How long a load may wait for a permit. Default: the limiter's. */
  maxWait?: Duration | undefined;
  /** How many permits a load spends. Default: 1. */
  cost?: number | undefined;
}

/** The options of `wrap` that a cache or a namespace can also hold as defaults. */
export interface DefaultOptions<T = unknown> extends SetOptions<T> {
  /** A hit with less than this left starts a reload in the background. Default: 0, never. */
  refreshThreshold?: Duration | ((value: T) => Duration | undefined) | undefined;
  /** A refresh also writes the tiers behind the one that answered. A shared Redis is always written, and with a separate bus every tier is. Default: false. */
  refreshAllStores?: boolean | undefined;
  /** If the call takes longer and a stale value is kept, answer with that and let the load finish. Default: none. */
  softTimeout?: Duration | undefined;
  /** If the load takes longer, abort its signal, reject with `LOAD_TIMEOUT` and discard its result. Default: none. */
  timeout?: Duration | undefined;
  /** A load older than this is no longer waited for: the next caller, in any process, starts another. Default: 60 s. */
  maxLoadAge?: Duration | undefined;
  /** The longest to wait for another process's load before loading too. Default: `maxLoadAge` plus `leaseTtl`. */
  leaseWait?: Duration | undefined;
  /** Asked of each value that is read from outside the process. One that fails is a miss, and `wrap` replaces it. Default: none. */
  // biome-ignore lint/suspicious/noExplicitAny: a predicate declares the type that it expects.
  validate?: ((value: any) => unknown) | StandardSchema | false | undefined;
  /** Calls a failed loader again. A number is `retries`. Default: never. */
  retry?: number | boolean | RetryOptions | undefined;
  /** Refuses loads with `CIRCUIT_OPEN` while the origin keeps failing. Default: off. */
  circuitBreaker?: boolean | CircuitBreakerOptions | undefined;
  /** Bounds the loaders that run at once. A number is `limit`. Default: no bound. */
  concurrency?: number | false | ConcurrencyOptions | undefined;
  /** Each call of the loader waits for a permit. Hits and joined callers spend none. Default: none. */
  rateLimit?: LoadLimiter | LoadRateLimit | false | undefined;
}

export interface WrapOptions<T = unknown> extends DefaultOptions<T> {
  /** Load and store even if the key is cached. Default: false. */
  forceRefresh?: boolean | undefined;
  /** Ends this caller's wait. The load goes on for the others, and is stored. */
  signal?: AbortSignal | undefined;
  /** Resolve to `{ value, expires }`. Default: false. */
  raw?: boolean | undefined;
}

/** What `wrap` resolves to with `raw: true`. */
export interface RawEntry<T> {
  value: T;
  /** The timestamp at which it turns stale, if it does. */
  expires: number | undefined;
}

/** What a loader is given when `wrap` is called with an options object. */
export interface LoadContext<T = unknown> {
  /** The key as the caller gave it. */
  readonly key: string;
  /** Aborted when `timeout` passes. If no caller waits, also at `maxLoadAge` and when the cache disconnects. */
  readonly signal: AbortSignal;
  /** The value that this load replaces, if one is still kept. */
  readonly previous: T | undefined;
  /** True if no caller is waiting for this load as it starts. */
  readonly background: boolean;
  /** The metadata of that previous value, such as its ETag. */
  readonly previousMetadata: unknown;
  /** Keeps this result for `ttl`, in place of the option. Here 0 means not at all, as `max-age=0` does. */
  setTtl(ttl: Duration): void;
  /** Adds tags to this result. Once this resolves, invalidating one keeps the result from being stored. */
  addTags(tags: readonly string[]): Promise<void>;
  /** Stores `metadata` beside this result, in place of the option. */
  setMetadata(metadata: unknown): void;
  /** Gives this result to the callers who wait for it, and does not store it. */
  skip(): void;
}
