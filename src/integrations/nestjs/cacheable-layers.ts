import type { Keyv } from 'keyv';
import type { CreateCacheOptions } from '../../cache/options.js';
import {
  type Cacheable,
  CacheableAdapter,
  isCacheable,
} from '../../stores/keyv/adapters/cacheable.js';
import type { Store } from '../../stores/keyv/index.js';
import { basePrototype } from '../../stores/keyv/shape.js';
import { warnOnce } from '../../support/warnings.js';

/** The members that make a Cacheable more than its layers. */
interface Extras {
  readonly hooks?: Map<string, unknown[]>;
  readonly stats?: { readonly enabled?: boolean };
  readonly tags?: { readonly enabled?: boolean };
  readonly sync?: unknown;
  readonly maxTtl?: unknown;
  eventNames?(): unknown[];
}

const METHODS = ['get', 'getRaw', 'set', 'delete', 'clear', 'disconnect'];

/**
 * Makes two tiers of each Cacheable with two layers. One that does more than pass calls on to them
 * stays one tier, so that it still hears of every call, unless `tierTtls` asks for more tiers.
 */
export function withLayers(options: CreateCacheOptions): CreateCacheOptions {
  const { stores = [], tierTtls, ttl, nonBlocking } = options;
  const asked = Array.isArray(tierTtls) ? tierTtls.length : undefined;
  const layered = stores.filter(isLayered).filter((store) => {
    if (asked !== undefined) return asked > stores.length;
    const hasOwnTtl = store.ttl !== undefined && ttl === undefined;
    // Its default TTL and its nonBlocking become the cache's, which must not reach other stores.
    const keepsTtl = !hasOwnTtl || (stores.length === 1 && new CacheableAdapter(store).ttl);
    const keepsWaiting = !store.nonBlocking || stores.length === 1 || nonBlocking !== undefined;
    return keepsTtl && keepsWaiting && isBare(store);
  });
  const [first] = layered;
  if (first === undefined) return options;
  return {
    ...options,
    nonBlocking: nonBlocking ?? first.nonBlocking,
    ttl: ttl ?? (stores.length === 1 ? new CacheableAdapter(first).ttl : undefined),
    stores: stores.flatMap((store): Store[] =>
      isLayered(store) && layered.includes(store) ? [store.primary, store.secondary] : [store],
    ),
  };
}

/** Warns of a Cacheable that was made two tiers, and has been given more to do since. */
export function warnOfLateExtras(given: readonly Store[], tiers: readonly Store[]): void {
  if (!given.some((store) => isLayered(store) && !tiers.includes(store) && !isBare(store))) return;
  warnOnce(
    'CACHEABLE_BYPASSED',
    "The layers of a Cacheable serve as two tiers, so its own hooks, listeners and statistics do not see the cache's calls.",
    "Set those up before the module starts, and leave out tierTtls. Or use the cache's own onHook and on.",
  );
}

/** `cache.stores`, with the second layer of each Cacheable that is one tier after that tier. */
export function withHiddenLayers(tiers: readonly Keyv[], given: readonly Store[]): Keyv[] {
  return tiers.flatMap((tier, at) => {
    const store = given[at];
    return isLayered(store) ? [tier, store.secondary] : [tier];
  });
}

function isLayered(
  store: unknown,
): store is Store & Cacheable & { secondary: Keyv; nonBlocking: boolean } {
  return typeof store === 'object' && store !== null && isCacheable(store) && !!store.secondary;
}

function isBare(store: Cacheable & Extras): boolean {
  const { hooks, stats, tags, sync, maxTtl } = store;
  const isStock =
    Object.getPrototypeOf(store) === basePrototype(store) &&
    !METHODS.some((name) => Object.hasOwn(store, name));
  const isHeard = hooks?.size || store.eventNames?.().some((name) => name !== 'error');
  return isStock && !isHeard && !stats?.enabled && !tags?.enabled && !sync && !maxTtl;
}
