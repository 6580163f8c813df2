import type { Duration } from '../support/duration.js';

/** How a rule counts. `docs/rate-limiting.md` compares them. */
export type RateLimitAlgorithm =
  'fixed-window' | 'sliding-window' | 'sliding-counter' | 'token-bucket';

/** Whom a request is for. It matters only to an `adaptive` limiter. */
export type RateLimitPriority = 'user' | 'background';

/** The numbers of one rule. */
export interface RateLimitQuota {
  /** Permits per window: a whole number, 1 or more. */
  limit: number;
  /** The time that `limit` covers. */
  window: Duration;
  /** For `'token-bucket'`: the most permits that can be saved up. Default: `limit`. */
  burst?: number | undefined;
}

export interface RateLimitRuleOptions extends RateLimitQuota {
  /** Names the rule in results. Default: made from its numbers, such as `'5-in-10s'`. */
  name?: string | undefined;
  /** Default: the limiter's `algorithm`. */
  algorithm?: RateLimitAlgorithm | undefined;
}

/** Other numbers for one key. Whatever is left out stays as it is. */
export interface RateLimitOverride extends Partial<RateLimitQuota> {
  /** For a limiter with several rules: the new numbers, by rule name. */
  rules?: Readonly<Record<string, Partial<RateLimitQuota>>> | undefined;
}

export interface AdaptiveOptions {
  /** How far back user requests count. Default: `'15m'`. */
  monitoringWindow?: Duration | undefined;
  /** How often the split is recomputed. Default: `'30s'`. */
  recalculationInterval?: Duration | undefined;
  /** How long users must be absent before nothing is reserved for them. Default: `'30m'`. */
  sustainedInactivity?: Duration | undefined;
  /** The smallest reserve until then. Default: 5. */
  minUserReserved?: number | undefined;
  /** The user requests from which 40% to 70% is reserved. Default: 3. */
  moderateActivityThreshold?: number | undefined;
  /** The user requests from which 90% is reserved. Default: 10. */
  highActivityThreshold?: number | undefined;
  /** The most by which moderate activity multiplies its base reserve of 40%. Default: 2. */
  maxUserScaling?: number | undefined;
  /** Whether background requests stop while activity is high and rising. Default: true. */
  pauseOnRisingTrend?: boolean | undefined;
}

/** Give `limit` and `window` for one rule, or `rules` for several. */
export interface RateLimiterOptions extends Partial<RateLimitQuota> {
  /** Limiters share state if they have the same name and store. Required with a `store`. */
  name?: string | undefined;
  /** `redisStore`, `sqliteStore`, `memoryStore` or any Keyv. Default: the limiter's own memory. */
  store?: object | undefined;
  /** Default: `'sliding-window'`. */
  algorithm?: RateLimitAlgorithm | undefined;
  /** Up to 16 rules. A request spends from all of them or from none. */
  rules?: readonly RateLimitRuleOptions[] | undefined;
  /** Other numbers for some keys. A Map or a function is asked on every call. Default: none. */
  overrides?:
    | Readonly<Record<string, RateLimitOverride>>
    | ReadonlyMap<string, RateLimitOverride>
    | ((key: string) => RateLimitOverride | undefined)
    | undefined;
  /** Splits the first rule's limit between user and background requests. Default: false. */
  adaptive?: boolean | AdaptiveOptions | undefined;
  /** Who decides when the store fails. Default: `'local'`, a count in this process. */
  onStoreError?: 'local' | 'allow' | 'deny' | undefined;
  /** How long the store may be silent while it owes an answer. Default: 500 ms. */
  storeTimeout?: Duration | undefined;
  /** How long a store's refusal is repeated without asking again; 0 for never. Default: 250 ms. */
  refusalTtl?: Duration | undefined;
  /** The most keys held in memory. The least recently used is forgotten. Default: 100,000. */
  maxKeys?: number | undefined;
  /** The most `acquire` calls that wait for a permit, over all keys. Default: 1,000. */
  maxQueue?: number | undefined;
}

/** A rule as it is applied. */
export interface RateLimitRule {
  readonly name: string;
  readonly algorithm: RateLimitAlgorithm;
  readonly limit: number;
  /** In milliseconds. */
  readonly window: number;
  /** The most permits available at once. Only a token bucket's can differ from `limit`. */
  readonly burst: number;
}

export interface ConsumeOptions {
  /** The permits to spend: a whole number, 0 or more. Default: 1. */
  cost?: number | undefined;
  /** Default: `'background'`. */
  priority?: RateLimitPriority | undefined;
}

export interface PeekOptions extends ConsumeOptions {
  /** Adds `refillAt` and `decidedAt` to the result. Default: false. */
  detailed?: boolean | undefined;
}

export interface SpendOptions extends PeekOptions {
  /** Blocks the key for this long if the call is refused and no block holds it. Default: none. */
  blockDuration?: Duration | undefined;
}

export interface RefundOptions extends ConsumeOptions {
  /** The `detailed` result of the call whose permits these are. Default: the newest permits. */
  of?: RateLimitResult | undefined;
}

export interface AcquireOptions extends ConsumeOptions {
  /** The longest wait for a permit; 0 for none. Default: no limit. */
  maxWait?: Duration | undefined;
  /** Ends the wait, which then rejects with the signal's reason. */
  signal?: AbortSignal | undefined;
}

export interface LimitedFunctionOptions<Args extends unknown[]> extends AcquireOptions {
  /** The key to spend from, or a function of the call's arguments. Default: `'default'`. */
  key?: string | number | ((...args: Args) => string | number) | undefined;
}

export interface RateLimitResult {
  readonly allowed: boolean;
  /** The limit of `rule`. */
  readonly limit: number;
  /** The permits that `rule` has left after this call. */
  readonly remaining: number;
  /** The timestamp at which `rule` has all its permits back, if no more are spent. */
  readonly resetAt: number;
  /** Milliseconds until the same request is allowed, if nothing else is spent. 0 if allowed. */
  readonly retryAfter: number;
  /** The name of the rule that refuses for longest, or else of the one with the least left. */
  readonly rule: string;
  /** Present if `block` holds the key. */
  readonly blocked?: true;
  /** Present if the store did not decide: it failed, or too many calls were waiting for it. */
  readonly degraded?: true;
  /** With `detailed`: the timestamp from which `remaining` is higher. Now, if nothing is spent. */
  readonly refillAt?: number;
  /** With `detailed`: when the call was decided, by the store's clock. */
  readonly decidedAt?: number;
}

/** How an adaptive limiter divides a key's limit at present. */
export interface AdaptiveStatus {
  /** The permits that background requests may not use. */
  readonly userReserved: number;
  /** The most permits that background requests may spend in a window. */
  readonly backgroundMax: number;
  readonly backgroundPaused: boolean;
  /** The user requests in the monitoring window when the split was last computed. */
  readonly recentUserActivity: number;
  /** Why the split is as it is, for people to read. */
  readonly reason: string;
}

/** What `peek` answers. The split is there if the limiter is adaptive. */
export interface RateLimitStatus extends RateLimitResult, Partial<AdaptiveStatus> {}

/** Counts for this limiter object since it was made. An `acquire` counts once, when it ends. */
export interface RateLimiterStats {
  readonly allowed: number;
  readonly refused: number;
  /** Calls that the store failed, or was not asked because it keeps failing. */
  readonly storeErrors: number;
  /** False while the store, or one of its nodes, is left alone because it keeps failing. */
  readonly storeAvailable: boolean;
  /** The same for each server, on a store that has several. */
  readonly nodes?: readonly { readonly name: string; readonly available: boolean }[];
  /** `acquire` calls that wait for a permit now. */
  readonly waiting: number;
  /** Keys held in memory now. */
  readonly keys: number;
  /** Keys that `maxKeys` pushed out of memory while their state still mattered. */
  readonly evictions: number;
}

export interface RateLimitEvent extends RateLimitResult {
  readonly key: string;
  readonly cost: number;
  readonly priority: RateLimitPriority;
}

export interface RateLimiterEvents {
  allowed: RateLimitEvent;
  refused: RateLimitEvent;
  /** The store failed, or a listener threw. */
  error: Error;
}
