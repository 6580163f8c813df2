import type { LoadContext } from '../policy/options.js';
import type { Policy } from '../policy/policy.js';
import type { Entry } from '../tier/entry.js';
import type { TierPosition } from '../tier/observer.js';
import type { OriginCall } from './permit.js';
import type { MissReason, NotStoredReason } from './reasons.js';

/** A loaded value and its TTL, which hooks may change. */
export interface Loaded {
  value: unknown;
  ttl: number | undefined;
}

/** The user's hooks, bound to one call. */
export interface CallHooks {
  /** Runs the load between its hooks. */
  load(
    run: () => Promise<Loaded>,
    call: Pick<LoadContext, 'signal' | 'background'>,
  ): Promise<Loaded>;
  /** Resolves to what is to be stored, or rejects to refuse it. */
  beforeStore(loaded: Loaded): Promise<Loaded>;
  afterStore(stored: Loaded): Promise<void>;
  /** Resolves to the value that the caller gets for a cached one. */
  afterHit(value: unknown): Promise<unknown>;
}

/** Gathers the loads of many keys into one call of the origin, which it runs through the guards. */
export interface BatchCollector {
  /** A load may be on its way. Call the result, once, when it is about to start or will not soon. */
  expect(): () => void;
}

/** One call of `wrap`. */
export interface Request {
  /** The key in the tiers. */
  readonly key: string;
  /** The key as the loader is to see it. Undefined if the loader takes no argument. */
  readonly name: string | undefined;
  /** With a `collector`, it also gets the call that the guards would have seen. */
  readonly loader: (context: LoadContext, call: OriginCall) => unknown;
  readonly policy: Policy;
  readonly hooks: CallHooks | undefined;
  readonly collector?: BatchCollector | undefined;
}

export type LoadOutcome = 'success' | 'error' | 'timeout';

/** Hears what `wrap` does. None of these throws. */
export interface LoadObserver {
  hit(key: string, entry: Entry, position: TierPosition, now: number): void;
  /** A call that had missed was answered with a stale value after all. */
  fellBack(key: string, entry: Entry, position: TierPosition): void;
  miss(key: string, reason: MissReason): void;
  notStored(key: string, reason: NotStoredReason, error?: unknown): void;
  coalesced(key: string): void;
  loaded(
    key: string,
    duration: number,
    outcome: LoadOutcome,
    background: boolean,
    error?: unknown,
  ): void;
  refreshed(key: string, value: unknown, error?: unknown): void;
  /** A failure that no caller is told of. */
  loadError(key: string, error: unknown): void;
  /** A function to call for each tier that takes the value, if anyone listens. */
  onStored(key: string, value: unknown): ((position: TierPosition) => void) | undefined;
  wrote(key: string, value: unknown, error?: unknown): void;
}

/** What a request resolves to for a value. `cached` is false for one that has just been loaded. */
export function answerFor(
  { hooks, policy }: Request,
  value: unknown,
  expires: number,
  cached: boolean,
): unknown {
  if (!policy.raw) return cached && hooks ? hooks.afterHit(value) : value;
  const raw = (own: unknown) => ({
    value: own,
    expires: expires === Infinity ? undefined : expires,
  });
  return cached && hooks ? hooks.afterHit(value).then(raw) : raw(value);
}
