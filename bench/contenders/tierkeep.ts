import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import {
  type Cache,
  type CreateCacheOptions,
  createCache,
  type MemoryStoreOptions,
  memoryStore,
} from 'tierkeep';
import { redisStore } from 'tierkeep/redis';
import { type Contender, type Setup, type Setups, TTL } from './contender.js';

const TODAY = { createCache, memoryStore, redisStore };

async function importBuild(folder: string): Promise<typeof TODAY> {
  const entry = (name: string) => import(pathToFileURL(join(folder, `${name}.mjs`)).href);
  return { ...(await entry('index')), ...(await entry('redis')) };
}

/** Every other option is at its default, so leases, the broadcast and the deadlines are all on. */
export async function openTierkeep(
  { max, url, isCluster, build, tracking }: Omit<Setup, 'contender'>,
  memory: MemoryStoreOptions = {},
  options: CreateCacheOptions = {},
): Promise<Cache> {
  const version = build ? await importBuild(build) : TODAY;
  const local = max ? [version.memoryStore({ max, ...memory })] : [];
  const own = tracking ? { tracking } : {};
  const shared = url ? [version.redisStore(isCluster ? { rootNodes: [{ url }] } : url, own)] : [];
  const cache = version.createCache({ stores: [...local, ...shared], ...options });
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
  tracking: async (setup) => adapt(await openTierkeep({ ...setup, tracking: true })),
  'non-blocking': async (setup) => adapt(await openTierkeep(setup, {}, { nonBlocking: true })),

  async aa4a365(setup) {
    if (!setup.build) throw new Error(`${setup.contender} needs the folder of its build.`);
    return adapt(await openTierkeep(setup));
  },

  /** What someone gets who changes the import and keeps cache-manager's fastest stores. */
  async keyv({ max, url, isCluster }) {
    const { fastestRedis, mapKeyv } = await import('./keyv.js');
    const stores = [
      ...(max ? [mapKeyv()] : []),
      ...(url ? [await fastestRedis(url, isCluster)] : []),
    ];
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
