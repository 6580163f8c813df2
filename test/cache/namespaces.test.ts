import { describe, expect, test } from 'vitest';
import { createCache, memoryStore } from '../../src/index.js';
import { deferred, settle } from '../support/async.js';
import {
  advance,
  coded,
  faultyKeyv,
  STACKS,
  START,
  sorted,
  twoTiers,
  useFakeClock,
} from './setup.js';

useFakeClock();

async function fill(view, keys) {
  await view.mset(keys.map((key) => ({ key, value: key })));
}

describe.each(STACKS)('on %s', (_name, stores) => {
  test('every method of a namespace works on its own keys', async () => {
    const cache = createCache({ stores: stores() });
    await fill(cache, ['a', 'b', 'c', 'n']);
    const { set, add, wrap, increment, mget, take, touch, del, mdel, keys } = cache.namespace('x');
    await set('a', 1);
    expect([await add('b', 2), await wrap('c', () => 3), await increment('n')]).toEqual([
      true,
      3,
      1,
    ]);
    expect(await mget(['a', 'b', 'c'])).toEqual([1, 2, 3]);
    expect(await cache.get('x:a')).toBe(1);
    expect(await sorted(keys())).toEqual(['a', 'b', 'c', 'n']);
    await Promise.all([take('a'), touch('b', 1), del('c'), mdel(['n'])]);
    advance(1);
    expect(await sorted(cache.keys())).toEqual(['a', 'b', 'c', 'n']);
  });

  test("clearing a namespace touches no other, whatever their names' characters", async () => {
    const names = ['a', 'ab', 'a:b', 'a%3Ab', 'a*', '*', 'A', 'a?', '[a]', 'é'];
    const cache = createCache({ stores: stores() });
    const views = names.map((name) => cache.namespace(name));
    for (const cleared of views) {
      for (const view of [cache, ...views]) await view.set('k', 1);
      expect(await cleared.clear()).toBe(true);
      for (const view of [cache, ...views]) expect(await view.has('k')).toBe(view !== cleared);
    }
  });

  test('clearing a namespace clears those inside it, and stops its loads', async () => {
    const cache = createCache({ stores: stores() });
    const [outer, load] = [cache.namespace('shop'), deferred<number>()];
    await outer.namespace('users').set('a', 1);
    expect(await cache.get('shop:users:a')).toBe(1);
    const loads = [outer, cache].map((view) => view.wrap('b', () => load.promise));
    await settle();
    await outer.clear();
    load.resolve(2);
    await Promise.all(loads);
    expect(await sorted(cache.keys())).toEqual(['b']);
  });

  test('deleteByPrefix takes its text literally, and counts each key once', async () => {
    const cache = createCache({ stores: stores() });
    await fill(cache, ['a*1', 'a*2', 'ab', 'xa*']);
    expect([await cache.deleteByPrefix('a*'), await cache.deleteByPrefix('a*')]).toEqual([2, 0]);
    expect(await sorted(cache.keys())).toEqual(['ab', 'xa*']);
  });

  test('deleteByPattern matches whole keys, and only * is special', async () => {
    const cache = createCache({ stores: stores() });
    await fill(cache, ['u:1:name', 'u::name', 'u:1:2:name', 'u:1:names', 'u:name', 'a.c', 'abc']);
    expect(await cache.deleteByPattern('u:*:name')).toBe(3);
    expect([await cache.deleteByPattern('a?c'), await cache.deleteByPattern('a.c')]).toEqual([
      0, 1,
    ]);
    expect(await sorted(cache.keys())).toEqual(['abc', 'u:1:names', 'u:name']);
  });

  test('a pattern stays inside its namespace, and spares tags and later writes', async () => {
    const cache = createCache({ stores: stores() });
    const users = cache.namespace('users');
    await cache.set('kept', 1, { tags: ['t'] });
    await fill(users, ['a', 'b']);
    await Promise.all([users.deleteByPattern('*'), users.set('b', 'later')]);
    await cache.deleteByPattern('_*');
    expect(await sorted(cache.keys())).toEqual(['kept', 'users:b']);
  });
});

test("a namespace's defaults lie between the cache's and the call's", async () => {
  const cache = createCache({ ttl: 100, tags: ['all'], metadata: 'root' });
  const inner = cache.namespace('a', { ttl: 200, tags: ['a'] }).namespace('b');
  await inner.set('k', 1);
  await inner.set('own', 1, { ttl: 300, tags: ['own'] });
  await cache.set('k', 1);
  const inherited = { expires: START + 200, tags: ['all', 'a'], metadata: 'root' };
  expect(await inner.getEntry('k')).toMatchObject(inherited);
  expect(await inner.getEntry('own')).toMatchObject({ timeLeft: 300, tags: ['all', 'a', 'own'] });
  expect(await cache.getEntry('k')).toMatchObject({ timeLeft: 100, tags: ['all'] });
});

test('tags span namespaces', async () => {
  const cache = createCache();
  await cache.namespace('a').set('k', 1, { tags: ['t'] });
  await cache.namespace('b').invalidateTags(['t']);
  expect(await cache.has('a:k')).toBe(false);
});

test('a pattern delete counts keys that different tiers hold', async () => {
  const { cache, fast, slow } = twoTiers();
  await Promise.all([fast.set('k1', 1), slow.set('k2', 1), cache.set('k3', 1)]);
  expect(await cache.deleteByPrefix('k')).toBe(3);
});

test('nothing is deleted if a tier cannot list its keys', async () => {
  const cache = createCache({ stores: [memoryStore(), faultyKeyv().keyv] });
  await cache.set('a:1', 1);
  const refusal = coded('TIER_UNSUPPORTED', 'Use tags');
  await expect(cache.deleteByPrefix('a')).rejects.toEqual(refusal);
  await expect(cache.deleteByPattern('a*')).rejects.toEqual(refusal);
  await expect(cache.namespace('a').clear()).rejects.toEqual(refusal);
  expect(cache.getSync('a:1')).toBe(1);
});
