import { expect, it } from 'vitest';
import { advance, slowLoader, useFakeClock, watch } from '../support/caches.js';
import { gatedStore } from '../support/gated-store.js';

const createCache = useFakeClock();

function giveDisk(cache) {
  const disk = gatedStore();
  cache.stores[0].store = disk.keyv.store;
  return disk;
}

it('answers a load from before the default store was given an adapter, and stores nothing old', async () => {
  const cache = createCache();
  const slow = slowLoader();
  const loading = cache.wrap('k', slow.load);
  await slow.started;
  giveDisk(cache);
  await cache.set('k', 'newer');
  slow.resolve('old');
  expect([await loading, await cache.get('k')]).toEqual(['old', 'newer']);
});

it('gives up on an adapter that was given to the default store, when it is silent', async () => {
  const cache = createCache();
  cache.on('error', () => {});
  giveDisk(cache).freeze();
  const call = watch(cache.wrap('k', () => 'loaded'));
  await advance(600);
  expect(call.value).toBe('loaded');
});
