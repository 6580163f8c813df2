import { type Backend, PAGE_SIZE, withoutPrefix } from './backend.js';

/** A Map, an lru-cache or a quick-lru. Other subclasses of Map may stand for a remote store. */
export function mapBackend(adapter: object, prefix: string): Backend | undefined {
  const map = adapter as Map<unknown, unknown>;
  const isPlainMap = map.get === Map.prototype.get && map.set === Map.prototype.set;
  if (!isPlainMap && !['LRUCache', 'QuickLRU'].includes(map[Symbol.toStringTag])) return undefined;

  return {
    inProcess: true,
    ownsData: true,
    oneByOne: true,
    *list() {
      // A copy, because reading from an LRU reorders it.
      const keys = [...map.keys()];
      for (let at = 0; at < keys.length; at += PAGE_SIZE) {
        yield withoutPrefix(keys.slice(at, at + PAGE_SIZE), prefix);
      }
    },
    clearsExactly(doomed) {
      for (const key of map.keys()) {
        if (typeof key !== 'string' || !key.startsWith(prefix)) return false;
        if (!doomed(key.slice(prefix.length))) return false;
      }
      return true;
    },
  };
}
