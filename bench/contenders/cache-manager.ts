import { type CreateCacheOptions, createCache } from 'cache-manager';
import { CacheableMemory } from 'cacheable';
import { Keyv } from 'keyv';
import { type Contender, type Setups, TTL } from './contender.js';
import { fastestRedis, mapKeyv, nonBlockingRedis, readmeRedis } from './keyv.js';

function open(tiers: (Keyv | undefined)[], options: CreateCacheOptions = {}): Contender {
  const cache = createCache({ stores: tiers.filter((tier) => !!tier), ttl: TTL, ...options });
  return {
    wrap: (key, load) => cache.wrap(key, load),
    get: (key) => cache.get(key),
    set: (key, value) => cache.set(key, value),
    del: (key) => cache.del(key),
  };
}

const boundedMemory = (max: number | undefined) =>
  max ? new Keyv({ store: new CacheableMemory({ ttl: TTL, lruSize: max }) }) : undefined;

export const setups: Setups = {
  readme: async ({ max, url }) =>
    open(url ? [boundedMemory(max), await readmeRedis(url)] : [new Keyv()]),

  fastest: async ({ max, url, isCluster }) =>
    open([max ? mapKeyv() : undefined, url ? await fastestRedis(url, isCluster) : undefined]),

  'non-blocking': async ({ max, url, isCluster }) =>
    open([max ? mapKeyv() : undefined, url ? await fastestRedis(url, isCluster) : undefined], {
      nonBlocking: true,
    }),

  resilient: async ({ max, url }) =>
    open([boundedMemory(max), url ? await nonBlockingRedis(url) : undefined], {
      nonBlocking: true,
    }),
};
