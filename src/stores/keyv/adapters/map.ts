import { hasMethods } from '../shape.js';
import { type AdapterProfile, PAGE_SIZE, withoutPrefix } from './profile.js';

/** cacheable's `CacheableMemory`. Its adapter, `KeyvCacheableMemory`, has one as `store`. */
interface CacheableMemory {
  readonly keys: Iterable<string>;
}

/** A store in this process: a Map, an lru-cache, a quick-lru or a CacheableMemory. */
export function mapProfile(adapter: object, prefix: string): AdapterProfile | undefined {
  const allKeys = listerOf(adapter);
  if (allKeys === undefined) return undefined;

  return {
    inProcess: true,
    ownsData: true,
    // Without batch methods on the store, the Keyv's own are loops over its single calls.
    batches: !['getMany', 'setMany', 'deleteMany'].some((method) => method in adapter),
    *list() {
      // A copy, because reading from an LRU reorders it.
      const keys = [...allKeys()];
      for (let at = 0; at < keys.length; at += PAGE_SIZE) {
        yield withoutPrefix(keys.slice(at, at + PAGE_SIZE), prefix);
      }
    },
    clearsByListing(wanted) {
      // Keyv 6 refuses to clear a namespace that it cannot list itself.
      if (!hasMethods(adapter, 'keys')) return true;
      for (const key of allKeys()) {
        if (typeof key !== 'string' || !key.startsWith(prefix)) return true;
        if (!wanted(key.slice(prefix.length))) return true;
      }
      return false;
    },
  };
}

function listerOf(adapter: object): (() => Iterable<unknown>) | undefined {
  const map = adapter as Map<unknown, unknown>;
  // Other subclasses of Map may stand for a remote store.
  const isPlainMap = map.get === Map.prototype.get && map.set === Map.prototype.set;
  if (isPlainMap || ['LRUCache', 'QuickLRU'].includes(map[Symbol.toStringTag])) {
    return () => map.keys();
  }
  if (isCacheableMemory(adapter)) return () => adapter.keys;
  if (!hasMethods(adapter, 'getStore') || !('store' in adapter)) return undefined;
  return isCacheableMemory(adapter.store)
    ? () => (adapter.store as CacheableMemory).keys
    : undefined;
}

function isCacheableMemory(store: unknown): store is CacheableMemory {
  return hasMethods(store, 'takeMany') && 'lruSize' in store && 'keys' in store;
}
