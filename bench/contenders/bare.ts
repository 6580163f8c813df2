// The floor: lru-cache and the Redis client by hand, with no coalescing and no guarantees.
import { createClient, createCluster } from '@keyv/redis';
import { LRUCache } from 'lru-cache';
import { type Setups, TTL } from './contender.js';

export const setups: Setups = {
  async default({ max, url, isCluster }) {
    const memory = max ? new LRUCache<string, object>({ max, ttl: TTL }) : undefined;
    const open = (url: string) =>
      isCluster ? createCluster({ rootNodes: [{ url }] }) : createClient({ url });
    const redis = url ? await open(url).connect() : undefined;

    async function get(key: string): Promise<unknown> {
      return memory?.get(key) ?? JSON.parse((await redis?.get(key)) ?? 'null') ?? undefined;
    }

    async function set(key: string, value: unknown): Promise<void> {
      memory?.set(key, value as object);
      await redis?.set(key, JSON.stringify(value), { expiration: { type: 'PX', value: TTL } });
    }

    async function miss<T>(key: string, load: () => Promise<T>): Promise<T> {
      const text = await redis?.get(key);
      const value = text ? JSON.parse(text) : await load();
      if (text) memory?.set(key, value);
      else await set(key, value);
      return value;
    }

    return {
      wrap<T>(key: string, load: () => Promise<T>) {
        const value = memory?.get(key);
        return value ? Promise.resolve(value as T) : miss(key, load);
      },
      get,
      set,
      increment: async (key) => redis?.incr(key),
      async del(key) {
        memory?.delete(key);
        await redis?.del(key);
      },
    };
  },
};
