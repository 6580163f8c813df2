import { beforeEach } from 'vitest';
import { type CacheManager, type CreateCacheOptions, memoryStore } from '../../src/index.js';
import { useFakeClock } from './caches.js';
import { type FakeClient, FakeServer } from './fake-shared.js';

/** Gives each test a fake clock and a fresh shared tier, which answers by itself. */
export function useFakeFleet() {
  const createCache = useFakeClock();
  const fleet = {
    createCache,
    server: new FakeServer(),
    /** One more process, with memory in front of the shared tier. */
    join(options: CreateCacheOptions = {}): CacheManager & { client: FakeClient } {
      const client = fleet.server.connect();
      const cache = createCache({ stores: [memoryStore(), client.store], ttl: '1h', ...options });
      cache.on('error', () => {});
      return Object.assign(cache, { client });
    },
    joinMany: (count: number, options?: CreateCacheOptions) =>
      Array.from({ length: count }, () => fleet.join(options)),
    /** The value in the shared tier. */
    stored: (key: string) => fleet.server.stored(key)?.entry.value,
  };
  beforeEach(() => {
    fleet.server = new FakeServer();
    fleet.server.automatic = true;
  });
  return fleet;
}

/** Waits on the fake clock. */
export function sleep(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

/** The keys `k0`, `k1` and so on. */
export function keysUpTo(count: number, prefix = 'k'): string[] {
  return Array.from({ length: count }, (_, at) => `${prefix}${at}`);
}

/** The list for an `mset` that gives each of the keys this value. */
export function itemsOf(keys: string[], value: unknown = 'v') {
  return keys.map((key) => ({ key, value }));
}
