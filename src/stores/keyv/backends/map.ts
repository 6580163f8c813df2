import { hasMethods } from '../shape.js';
import { type Backend, PAGE_SIZE, withoutPrefix } from './backend.js';

/** cacheable's `CacheableMemory`. Its adapter, `KeyvCacheableMemory`, has one as `store`. */
interface CacheableMemory {
  readonly keys: Iterable<string>;
}

/** A store in this process: a Map, an lru-cache, a quick-lru or a CacheableMemory. */
export function mapBackend(adapter: object, prefix: string): Backend | undefined {
  const allKeys = listerOf(adapter);
  if (allKeys === undefined) return undefined;

  return {
    inProcess: true,
    ownsData: true,
    oneByOne: true,
    *list() {
      // A copy, because reading from an LRU reorders it.
      const keys = [...allKeys()];
      for (let at = 0; at < keys.length; at += PAGE_SIZE) {
        yield withoutPrefix(keys.slice(at, at + PAGE_SIZE), prefix);
      }
    },
    clearsExactly(doomed) {
      // Keyv 6 refuses to clear a namespace that it cannot list itself.
      if (!hasMethods(adapter, 'keys')) return false;
      for (const key of allKeys()) {
        if (typeof key !== 'string' || !key.startsWith(prefix)) return false;
        if (!doomed(key.slice(prefix.length))) return false;
      }
      return true;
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
