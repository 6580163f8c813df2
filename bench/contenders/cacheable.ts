import { Cacheable, type CacheableOptions, createKeyv } from 'cacheable';
import type { Keyv } from 'keyv';
import { type Contender, type Setup, type Setups, TTL } from './contender.js';
import { fastestRedis, mapKeyv, nonBlockingRedis, readmeRedis } from './keyv.js';

async function open(
  { max, url, isCluster }: Setup,
  memory: (max: number) => Keyv,
  redis: (url: string, isCluster?: boolean) => Promise<Keyv>,
  options: CacheableOptions = {},
): Promise<Contender> {
  const [primary, secondary] = [
    ...(max ? [memory(max)] : []),
    ...(url ? [await redis(url, isCluster)] : []),
  ];
  const cache = new Cacheable({ primary, secondary, ttl: TTL, ...options });
  cache.on('error', () => {});
  return {
    wrap: <T>(key: string, load: () => Promise<T>) => cache.getOrSet(key, load) as Promise<T>,
    get: (key) => cache.get(key),
    set: (key, value) => cache.set(key, value),
    del: (key) => cache.delete(key),
  };
}

/** Its default primary store, which has no bound. */
const defaultMemory = () => createKeyv();
const boundedMemory = (max: number) => createKeyv({ lruSize: max });

export const setups: Setups = {
  readme: (setup) => open(setup, defaultMemory, readmeRedis),
  fastest: (setup) => open(setup, mapKeyv, fastestRedis),
  'non-blocking': (setup) => open(setup, mapKeyv, fastestRedis, { nonBlocking: true }),
  resilient: (setup) => open(setup, boundedMemory, nonBlockingRedis, { nonBlocking: true }),

  async synced(setup) {
    const { RedisMessageProvider } = await import('@qified/redis');
    const qified = new RedisMessageProvider({ uri: setup.url });
    await qified.connect();
    return open(setup, defaultMemory, readmeRedis, { sync: { qified } });
  },
};
