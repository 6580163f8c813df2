import { equal, ok } from 'node:assert/strict';
import { LRUCache } from 'lru-cache';
import { openTierkeep } from '../contenders/tierkeep.js';
import { serve } from '../harness/serve.js';
import { optimalHits } from './optimum.js';

/** Through `wrap`, one request at a time. */
async function missesOf(keys: string[], max: number, policy: 'lru' | 'tinylfu'): Promise<number> {
  const cache = await openTierkeep({ max }, { policy });
  let loads = 0;
  for (const key of keys) {
    const load = () => {
      loads++;
      return key;
    };
    equal(await cache.wrap(key, load), key);
  }
  const { misses, tiers } = cache.stats();
  equal(misses, loads);
  ok((tiers[0]?.entries ?? Infinity) <= max, `${policy} holds more than ${max} entries.`);
  return loads;
}

function missesOfPlainLru(keys: string[], max: number): number {
  const cache = new LRUCache<string, true>({ max });
  let misses = 0;
  for (const key of keys) {
    if (cache.get(key)) continue;
    misses++;
    cache.set(key, true);
  }
  return misses;
}

export function create(_: object) {
  return {
    async misses(keys: string[], sizes: number[]) {
      const results = [];
      for (const size of sizes) {
        const lru = await missesOf(keys, size, 'lru');
        equal(lru, missesOfPlainLru(keys, size), 'The default policy is not an exact LRU.');
        const tinylfu = await missesOf(keys, size, 'tinylfu');
        results.push({ size, lru, tinylfu, optimum: keys.length - optimalHits(keys, size) });
      }
      return results;
    },
  };
}

serve(create);
