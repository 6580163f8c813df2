import { createCache as createOriginal } from 'cache-manager';
import { Cacheable, CacheableHooks } from 'cacheable';
import { Keyv } from 'keyv';
import { expect, it, vi } from 'vitest';
import { createCache } from '../../../src/index.js';
import { START, sorted, useFakeClock } from '../../cache/setup.js';

useFakeClock();

function open(options = {}) {
  const cacheable = new Cacheable({ secondary: new Keyv(), ...options });
  return { cacheable, cache: createCache({ stores: [cacheable] }) };
}

it('shares its data with cache-manager and with the Cacheable itself', async () => {
  const { cacheable, cache } = open({ namespace: 'shop' });
  const original = createOriginal({ stores: [cacheable] });
  await cache.set('ours', { a: 1 }, 1000);
  await original.set('theirs', { b: 2 }, 2000);
  await cacheable.primary.clear();
  expect(await original.get('ours')).toEqual({ a: 1 });
  expect(await cache.wrap('theirs', () => 'loaded')).toEqual({ b: 2 });
  expect(await cache.ttl('theirs')).toBe(START + 2000);
  await cache.del('theirs');
  expect(await cacheable.get('theirs')).toBeUndefined();
});

it("keeps the Cacheable's TTL and hooks", async () => {
  const { cacheable, cache } = open({ ttl: '1m' });
  const hook = vi.fn();
  cacheable.onHook(CacheableHooks.BEFORE_SET, hook);
  await cache.set('default', 1);
  await cache.set('lasting', 1, 0);
  expect([await cache.ttl('default'), await cache.ttl('lasting')]).toEqual([
    START + 60_000,
    undefined,
  ]);
  expect(hook).toHaveBeenCalledTimes(2);
});

it('lists and clears both layers', async () => {
  const { cacheable, cache } = open();
  await cacheable.primary.set('a:1', 1);
  await cacheable.secondary.set('a:2', 2);
  await cache.set('b', 3);
  expect(await sorted(cache.keys())).toEqual(['a:1', 'a:2', 'b']);
  await cache.deleteByPrefix('a:');
  expect(await cacheable.getMany(['a:1', 'a:2', 'b'])).toEqual([undefined, undefined, 3]);
  await cache.clear();
  expect(await cacheable.get('b')).toBeUndefined();
});
