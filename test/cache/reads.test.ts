import { describe, expect, test } from 'vitest';
import { createCache, memoryStore } from '../../src/index.js';
import { Keyv } from '../support/keyv.js';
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

describe.each(STACKS)('on %s', (_name, stores) => {
  test.each([0, false, '', null])('%j is a hit for every read', async (value) => {
    const cache = createCache({ stores: stores() });
    await cache.set('a', value);
    expect(await cache.get('a')).toBe(value);
    expect(await cache.mget(['a', 'a'])).toEqual([value, value]);
    expect(await cache.wrap('a', () => 'loaded')).toBe(value);
    expect(await cache.getEntry('a')).toMatchObject({ value });
    expect(await cache.mhas(['a', 'b'])).toEqual([true, false]);
    expect(await cache.add('a', 1)).toBe(false);
    expect(await cache.take('a')).toBe(value);
  });

  test('no read sees a value from the millisecond that it expires, even if it is kept', async () => {
    const cache = createCache({ stores: stores(), staleIfError: '1h' });
    await cache.set('a', 1, '1s');
    advance(999);
    expect(await cache.has('a')).toBe(true);
    advance(1);
    expect(await cache.has('a')).toBe(false);
    expect(await sorted(cache.keys())).toEqual([]);
    for (const method of ['get', 'getSync', 'getEntry', 'ttl', 'take']) {
      expect(await cache[method]('a')).toBeUndefined();
    }
  });

  test('getEntry tells the time left, the tier, the tags and the metadata', async () => {
    const cache = createCache({ stores: stores() });
    await cache.set('a', 1, { ttl: '1m', tags: ['users'], metadata: { etag: 'x' } });
    await cache.set('b', 2);
    advance(10_000);
    const place = { store: 'primary', tier: 0 };
    expect(await cache.getEntry('a')).toEqual({
      ...{ value: 1, expires: START + 60_000, timeLeft: 50_000, ...place },
      ...{ tags: ['users'], metadata: { etag: 'x' } },
    });
    expect(await cache.getEntry('b')).toEqual({ value: 2, timeLeft: Infinity, ...place, tags: [] });
  });

  test('keys lists each live key once, and none of its own records', async () => {
    const cache = createCache({ stores: stores() });
    for (const key of ['user:1', 'user:2', 'user:?', 'gone', '']) await cache.set(key, 1);
    await cache.set('tagged', 1, { tags: ['kept'] });
    await cache.set('dropped', 1, { tags: ['old'] });
    await cache.set('absent', undefined, { negativeTtl: '1m' });
    await cache.invalidateTags(['old']);
    await cache.del('gone');
    expect(await sorted(cache.keys())).toEqual(['', 'tagged', 'user:1', 'user:2', 'user:?']);
    expect(await sorted(cache.keys('user:*'))).toEqual(['user:1', 'user:2', 'user:?']);
    expect(await sorted(cache.keys('user:?'))).toEqual(['user:?']);
  });

  test('numbers and names of object properties are ordinary keys', async () => {
    const cache = createCache({ stores: stores() });
    expect(await cache.mhas(['__proto__', 'constructor'])).toEqual([false, false]);
    await cache.mset([
      { key: 7, value: 'seven' },
      { key: '__proto__', value: 'proto' },
    ]);
    expect(await cache.mget(['7', 7, '__proto__'])).toEqual(['seven', 'seven', 'proto']);
    expect(await cache.wrap(7, () => 'loaded')).toBe('seven');
  });
});

test.each([
  ['get', (cache) => cache.get('a')],
  ['mget', (cache) => cache.mget(['a', 'b'])],
  ['getEntry', (cache) => cache.getEntry('a')],
  ['wrap', (cache) => cache.wrap('a', () => 2, '1h')],
])('%s copies a slower hit to the faster tier with the time that it has left', async (_, read) => {
  const { cache, slow } = twoTiers({ ttl: '1h' });
  await slow.set('a', 1, 1000);
  advance(400);
  expect(cache.getSync('a')).toBeUndefined();
  await read(cache);
  expect(await cache.getEntry('a')).toMatchObject({ value: 1, tier: 0, timeLeft: 600 });
  expect(cache.getSync('a')).toBe(1);
});

test('getEntry names the slower tier when that one answers', async () => {
  const { cache, slow } = twoTiers();
  await slow.set('a', 1);
  expect(await cache.getEntry('a')).toMatchObject({ store: 'secondary:0', tier: 1 });
});

test('in non-blocking mode a fast miss does not hide a slower hit', async () => {
  const { cache, slow } = twoTiers({ nonBlocking: true });
  for (const key of ['a', 'b', 'c']) await slow.set(key, key, 500);
  expect(await cache.get('a')).toBe('a');
  expect(await cache.mget(['b'])).toEqual(['b']);
  expect(await cache.ttl('c')).toBe(START + 500);
});

test('getSync reads any memory tier, and honours tags', async () => {
  const cache = createCache({ stores: [memoryStore({ max: 1 }), memoryStore()] });
  await cache.set('a', 1, { tags: ['t'] });
  await cache.set('b', 2);
  expect([cache.getSync('a'), cache.getSync('b')]).toEqual([1, 2]);
  await cache.invalidateTags(['t']);
  expect(cache.getSync('a')).toBeUndefined();

  const remote = createCache({ stores: [new Keyv()] });
  await remote.set('a', 1);
  expect(remote.getSync('a')).toBeUndefined();
});

test('keys finds what only a slower tier holds, and copies nothing', async () => {
  const { cache, slow } = twoTiers();
  await slow.set('a', 1);
  expect(await sorted(cache.keys())).toEqual(['a']);
  expect(cache.getSync('a')).toBeUndefined();
});

test('keys can be deleted while they are listed', async () => {
  const cache = createCache();
  await cache.mset(Array.from({ length: 3000 }, (_, key) => ({ key, value: key })));
  for await (const key of cache.keys()) await cache.del(key);
  expect(cache.stats()).toMatchObject({ deletes: 3000, tiers: [{ entries: 0 }] });
});

test('keys refuses before the first key if a tier cannot list', async () => {
  const cache = createCache({ stores: [memoryStore(), faultyKeyv().keyv] });
  await cache.set('a', 1);
  await expect(cache.keys().next()).rejects.toEqual(coded('TIER_UNSUPPORTED', 'secondary:0'));
});
