import { onTestFinished } from 'vitest';
import * as root from '../../src/index.js';
import * as memcached from '../../src/stores/memcached/index.js';
import * as redis from '../../src/stores/redis/index.js';
import * as sqlite from '../../src/stores/sqlite/index.js';
import { loadReleased, RELEASES, type Release, type Version } from './build.js';

export const today: Version = { ...root, ...redis, ...sqlite, ...memcached };
export const released = {} as Record<Release, Version>;
for (const release of RELEASES) released[release] = await loadReleased(release);

export interface Pair {
  readonly first: Release | 'today';
  readonly second: Release | 'today';
  readonly versions: readonly [first: Version, second: Version];
}

/** Today's code beside each release, with each of the two in each role. */
export const PAIRS = RELEASES.flatMap((release): Pair[] => [
  { first: release, second: 'today', versions: [released[release], today] },
  { first: 'today', second: release, versions: [today, released[release]] },
]);

/** Long enough that a busy test machine is never taken for a failed store. */
export const STORE_TIMEOUT = 10_000;

/** A cache that is ready, and is closed after the test. */
export async function openCache(version: Version, options: root.CreateCacheOptions) {
  const cache = version.createCache({ storeTimeout: STORE_TIMEOUT, ...options });
  onTestFinished(() => cache.disconnect());
  await cache.ready();
  return cache;
}
