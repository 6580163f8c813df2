import { type Cache, createCache, memoryStore } from 'tierkeep';
import { redisStore } from 'tierkeep/redis';
import { type Contender, type Setup, type Setups, TTL } from './contender.js';

/** Every option is at its default, so leases, the broadcast and the deadlines are all on. */
export async function openTierkeep({ max, url }: Omit<Setup, 'contender'>): Promise<Cache> {
  const stores = [...(max ? [memoryStore({ max })] : []), ...(url ? [redisStore(url)] : [])];
  const cache = createCache({ stores });
  await cache.ready();
  return cache;
}

function adapt(cache: Cache): Contender {
  return {
    wrap: (key, load) => cache.wrap(key, load, TTL),
    set: (key, value) => cache.set(key, value, TTL),
    del: (key) => cache.del(key),
  };
}

export const setups: Setups = {
  default: async (setup) => adapt(await openTierkeep(setup)),

  async tagged(setup) {
    const cache = await openTierkeep(setup);
    return {
      ...adapt(cache),
      // A new options object on every call, as an application would write it.
      wrap: (key, load) => cache.wrap(key, load, { ttl: TTL, tags: ['users'] }),
    };
  },
};
