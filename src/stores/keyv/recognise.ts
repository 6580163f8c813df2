import { Keyv } from 'keyv';
import { ArgumentError, reasonOf, show } from '../../support/errors.js';
import { isCacheable, keyvOnCacheable } from './adapters/cacheable.js';
import { adapterOf, asKeyv6, hasMethods, isKeyv, namespaceOf, prefixOf } from './shape.js';

/** A Keyv 5 or 6, a Cacheable, or what a Keyv can be built on: an adapter, a Map or an lru-cache. */
export interface Store {
  get(key: never, ...rest: never[]): unknown;
  set(key: never, value: never, ...rest: never[]): unknown;
  delete(key: never): unknown;
  clear(): unknown;
}

/** One Keyv for each bare store, however many caches use it. */
const wrapped = new WeakMap<object, Keyv>();

/**
 * The Keyv for a user's store. Throws `INVALID_STORE` for one that would give wrong answers, and
 * names it by its `position` in `stores`, or by the option that holds it.
 */
export function toKeyv(store: unknown, position: number | string): Keyv {
  const name = typeof position === 'number' ? `stores[${position}]` : position;
  const refuse = (problem: string, cause?: unknown): ArgumentError =>
    new ArgumentError(
      'INVALID_STORE',
      `${name} ${problem}.`,
      cause === undefined ? undefined : { cause },
    );

  if (!hasMethods(store, 'get', 'set', 'delete', 'clear')) throw refuse(whatItIs(store));
  if (isKeyv(store)) {
    const problem = faultOf(store);
    if (problem) throw refuse(problem);
    return store;
  }
  if ('opts' in store && hasMethods(store, '_getKeyPrefix')) {
    throw refuse('is a Keyv older than 5. Upgrade keyv to 5.6 or 6');
  }
  if (takesTimestamps(store)) {
    throw refuse('is an adapter for Keyv 6. Install keyv 6 and pass new Keyv({ store: adapter })');
  }
  try {
    const keyv = wrapped.get(store) ?? wrap(store);
    wrapped.set(store, keyv);
    return keyv;
  } catch (cause) {
    throw refuse(`is not an adapter that Keyv takes (${reasonOf(cause)}). Pass a Keyv`, cause);
  }
}

function wrap(store: object): Keyv {
  if (isCacheable(store)) return keyvOnCacheable(store);
  // Keyv overwrites the adapter's namespace with its own.
  const namespace = adapterNamespace(store);
  return new Keyv(namespace ? { store, namespace } : { store });
}

function whatItIs(store: unknown): string {
  if (hasMethods(store, 'then')) return 'is a promise. Await it first';
  if (typeof store === 'function')
    return 'is a function. Call it, and pass the store that it makes';
  if (hasMethods(store, 'get', 'wrap')) {
    return 'is a cache, not a store. Pass a store that it was made with, such as its redisStore(url)';
  }
  if (hasMethods(store, 'get', 'set', 'del', 'mget', 'mdel')) {
    return 'is a store for cache-manager 5. Pass new Keyv({ store: new KeyvAdapter(store) })';
  }
  return (
    `is ${show(store)}, not a store. ` +
    'Pass memoryStore(), redisStore(url), a Keyv, a Keyv adapter or a Map'
  );
}

function faultOf(keyv: Keyv): string | undefined {
  const isKeyv6 = asKeyv6(keyv) !== undefined;
  if (!isKeyv6 && takesTimestamps(adapterOf(keyv))) {
    return (
      'is a Keyv 5 on an adapter for Keyv 6, such as @keyv/redis 6, which loses every write that ' +
      "has a TTL. Use one major version for both (npm install @keyv/redis@5), or the adapter's " +
      'own createKeyv()'
    );
  }
  const own = namespaceOf(keyv);
  const actual = adapterNamespace(isKeyv6 ? keyv.store : adapterOf(keyv));
  const keptApart = !isKeyv6 && prefixOf(keyv) !== '';
  if (!keptApart && actual && own && actual !== own) {
    return (
      `has the namespace ${show(own)}, but shares its adapter with a Keyv that moved ` +
      `it to ${show(actual)}. Give each Keyv an adapter of its own`
    );
  }
  return undefined;
}

function adapterNamespace(adapter: { namespace?: unknown }): string | undefined {
  return typeof adapter.namespace === 'string' ? adapter.namespace : undefined;
}

/** Keyv 5 gives an adapter a TTL where Keyv 6 gives it a timestamp. */
function takesTimestamps(adapter: { capabilities?: { expires?: unknown } }): boolean {
  return adapter.capabilities?.expires === true;
}
