import { type Cache, createCache, type MemoryStoreOptions, memoryStore } from 'tierkeep';
import { redisStore } from 'tierkeep/redis';
import { type Contender, type Setup, type Setups, TTL } from './contender.js';

/** Every option is at its default, so leases, the broadcast and the deadlines are all on. */
export async function openTierkeep(
  { max, url, isCluster }: Omit<Setup, 'contender'>,
  memory: MemoryStoreOptions = {},
): Promise<Cache> {
  const local = max ? [memoryStore({ max, ...memory })] : [];
  const shared = url ? [redisStore(isCluster ? { rootNodes: [{ url }] } : url)] : [];
  const cache = createCache({ stores: [...local, ...shared] });
  await cache.ready();
  return cache;
}

function adapt(cache: Cache): Contender {
  return {
    wrap: (key, load) => cache.wrap(key, load, TTL),
    get: (key) => cache.get(key),
    set: (key, value) => cache.set(key, value, TTL),
    del: (key) => cache.del(key),
    increment: (key) => cache.increment(key, 1, TTL),
  };
}

export const setups: Setups = {
  default: async (setup) => adapt(await openTierkeep(setup)),
  tinylfu: async (setup) => adapt(await openTierkeep(setup, { policy: 'tinylfu' })),

  /** What someone gets who changes the import and keeps cache-manager's fastest stores. */
  async keyv({ max, url }) {
    const { fastestRedis, mapKeyv } = await import('./keyv.js');
    const stores = [...(max ? [mapKeyv()] : []), ...(url ? [await fastestRedis(url)] : [])];
    return adapt(createCache({ stores }));
  },

  async tagged(setup) {
    const cache = await openTierkeep(setup);
    return {
      ...adapt(cache),
      // A new options object on every call, as an application would write it.
      wrap: (key, load) => cache.wrap(key, load, { ttl: TTL, tags: ['users'] }),
    };
  },
};
