import { onTestFinished } from 'vitest';
import * as root from '../../src/index.js';
import * as memcached from '../../src/stores/memcached/index.js';
import * as redis from '../../src/stores/redis/index.js';
import * as sqlite from '../../src/stores/sqlite/index.js';
import { loadReleased, type Version } from './build.js';

export const today: Version = { ...root, ...redis, ...sqlite, ...memcached };
export const released = await loadReleased();

/** Each version in each role. */
export const PAIRS = [
  { first: 'released', second: 'today', versions: [released, today] },
  { first: 'today', second: 'released', versions: [today, released] },
] as const;

/** Long enough that a busy test machine is never taken for a failed store. */
export const STORE_TIMEOUT = 10_000;

/** A cache that is ready, and is closed after the test. */
export async function openCache(version: Version, options: root.CreateCacheOptions) {
  const cache = version.createCache({ storeTimeout: STORE_TIMEOUT, ...options });
  onTestFinished(() => cache.disconnect());
  await cache.ready();
  return cache;
}
