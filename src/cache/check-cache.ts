import { invalidArgument } from '../support/validate.js';
import type { CacheView } from './view.js';

/** It goes by shape, since the cache may come from the package's other module format. */
export function checkCache(cache: CacheView, name: string): CacheView {
  if (typeof cache?.namespace === 'function' && typeof cache.wrap === 'function') return cache;
  throw invalidArgument(name, cache, 'a cache from createCache, or a namespace of one');
}
