import { parseTtl } from '../support/duration.js';
import { invalidOption } from '../support/validate.js';
import type { Extras, TagStamp } from '../tier/entry.js';
import type { Policy, TierTtls } from './policy.js';

/** The bounds on how long what a load keeps in a store outlasts its last renewal. */
const SHORTEST_LOAD_LIFE = 120_000;
const LONGEST_LOAD_LIFE = 240_000;

/** A value on its way to the tiers, which may each keep it for a different time. */
export interface Draft {
  readonly value: unknown;
  /** Undefined leaves it to each store's own default. */
  readonly ttl: number | undefined;
  readonly tierTtls: TierTtls | undefined;
  /** How long the value is kept after it has turned stale. */
  readonly grace: number;
  readonly extras: Extras | undefined;
}

/** Whether the policy stores this value at all. */
export function isCacheable(value: unknown, policy: Policy): boolean {
  if (value === undefined && policy.negativeTtl === undefined) return false;
  const verdict = policy.shouldCache === undefined || policy.shouldCache(value);
  if (!(verdict instanceof Promise)) return Boolean(verdict);
  // A promise is always truthy, so waving it through would store what the user meant to refuse.
  verdict.catch(() => false);
  throw invalidOption('The result of shouldCache', verdict, 'a boolean (it cannot be async)');
}

/** The TTL that the policy gives this value, before jitter. Undefined leaves it to the stores. */
export function ttlOf(value: unknown, { ttl, negativeTtl }: Policy): number | undefined {
  if (value === undefined) return negativeTtl;
  if (typeof ttl !== 'function') return ttl;
  const result = ttl(value) ?? undefined;
  return result === undefined ? undefined : parseTtl(result, 'The result of the ttl function');
}

export function draftOf(
  value: unknown,
  ttl: number | undefined,
  policy: Policy,
  tags?: readonly TagStamp[],
): Draft {
  const { jitter, metadata } = policy;
  const negative = value === undefined;
  // One draw for all tiers, so that jitter cannot make a faster tier outlast a slower one.
  const draw = jitter === 0 ? 0 : Math.random();
  const shorten = (life: number | undefined) =>
    life === undefined || life === Infinity || draw === 0
      ? life
      : Math.max(1, Math.ceil(life - draw * (jitter > 1 ? Math.min(jitter, life) : jitter * life)));
  const sliding = negative ? undefined : slidingOf(ttl, policy.sliding);
  const extras: Extras | undefined =
    tags || sliding || metadata !== undefined ? { tags, metadata, sliding } : undefined;
  return {
    value,
    ttl: shorten(sliding ? Math.min(sliding.ttl, policy.sliding ?? Infinity) : ttl),
    tierTtls: negative ? undefined : policy.tierTtls?.map(shorten),
    grace: graceOf(policy),
    extras,
  };
}

/** How long an entry is kept after it turns stale. */
export function graceOf(policy: Policy): number {
  return Math.max(policy.staleWhileRevalidate, policy.staleIfError);
}

/** How long a store keeps what a load needs until it ends. It outlasts a blocked event loop. */
export function loadLifeOf({ maxLoadAge }: Policy): number {
  return Math.min(Math.max(SHORTEST_LOAD_LIFE, 2 * maxLoadAge), LONGEST_LOAD_LIFE);
}

function slidingOf(ttl: number | undefined, maxAge: number | undefined): Extras['sliding'] {
  if (maxAge === undefined) return undefined;
  if (ttl === undefined || ttl === Infinity) {
    throw invalidOption('ttl', ttl, 'a finite duration when sliding is set');
  }
  return { ttl, limit: Date.now() + maxAge };
}
