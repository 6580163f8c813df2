// Calls that only the compiler would refuse, and input that cache-manager takes.
import { DiskStore } from 'cache-manager-fs-hash';
import { describe, expect, it } from 'vitest';
import { createCache, createRateLimiter, memoryStore } from '../../src/index.js';
import { redisStore } from '../../src/stores/redis/index.js';
import { keysUpTo } from '../support/fake-fleet.js';
import { Keyv } from '../support/keyv.js';
import { useWarnings } from '../support/warnings.js';
import { coded, sorted, useFakeClock } from './setup.js';

useFakeClock();
const warnings = useWarnings();

describe('a TTL and then options', () => {
  const options = { tags: ['t'] };
  it.each([
    ['set', (cache) => cache.set('k', 1, '5m', options)],
    ['add', (cache) => cache.add('k', 1, '5m', options)],
    ['mset', (cache) => cache.mset([{ key: 'k', value: 1 }], '5m', options)],
    ['madd', (cache) => cache.madd([{ key: 'k', value: 1 }], '5m', options)],
    ['increment', (cache) => cache.increment('k', 1, '5m', options)],
    ['decrement', (cache) => cache.decrement('k', -1, '5m', options)],
    ['wrap', (cache) => cache.wrap('k', () => 1, '5m', options)],
  ])('are both used by %s', async (_, write) => {
    const cache = createCache();
    await write(cache);
    expect(await cache.getEntry('k')).toMatchObject({ value: 1, timeLeft: 300_000, tags: ['t'] });
  });

  it('are checked as any others', async () => {
    await expect(createCache().set('k', 1, '5m', { tag: 't' })).rejects.toEqual(
      coded('INVALID_OPTION', '"tags"'),
    );
  });
});

it.each(['1h', 3600, { ttl: '1h' }, new Date(2e12)])(
  'expire refuses the TTL %j, and keeps the value',
  async (ttl) => {
    const cache = createCache();
    await cache.set('k', 1);
    await expect(cache.expire('k', ttl)).rejects.toEqual(
      coded('INVALID_ARGUMENT', 'touch(key, ttl)'),
    );
    expect(await cache.get('k')).toBe(1);
  },
);

it('takes its methods as the callbacks of map', async () => {
  const cache = createCache({ ttl: '1h' });
  const keys = ['a', 'b'];
  const each = (method) => Promise.all(keys.map(cache[method]));
  await cache.mset(keys.map((key) => ({ key, value: 1, ttl: '1s' })));
  expect(await each('touch')).toEqual([true, true]);
  expect(await each('ttl')).toEqual(Array(2).fill(Date.now() + 3_600_000));
  expect(await each('get')).toEqual([1, 1]);
  expect(await each('expire')).toEqual([true, true]);
  const inOtherWays = (method) => [
    ...Array.from(keys, method),
    ...[...new Set(keys).entries()].map(([key, again]) => method(key, again, new Set())),
  ];
  await Promise.all([...inOtherWays(cache.expire), ...inOtherWays(cache.ttl)]);
  expect(await each('del')).toEqual([true, true]);
  expect(warnings).toEqual([]);
});

describe('warns once', () => {
  it.each([
    ['a loader given to get', (cache) => cache.get('k', () => 1), 'wrap(key, loader)'],
    ['tags behind a TTL', (cache) => cache.set('k', 1, '5m', ['t']), '{ ttl, tags }'],
    ['a TTL given to ttl', (cache) => cache.ttl('k', 60), 'touch(key, ttl)'],
    ['a promise as a value', (cache) => cache.set('k', Promise.resolve(1)), 'is a promise'],
    ['a function as a value', (cache) => cache.set('k', () => 1), 'is a function'],
    ['a window in seconds', () => createRateLimiter({ limit: 5, window: 60 }), 'milliseconds'],
  ])('of %s', async (_, slip, text) => {
    const cache = createCache();
    await slip(cache);
    await slip(cache);
    expect(warnings).toEqual([expect.stringContaining(text)]);
  });

  it('of a store in place of the options, which it ignores as cache-manager does', async () => {
    const cache = createCache(new DiskStore({ path: 'never-made' }));
    await cache.set('k', 1);
    expect([await cache.get('k'), cache.health().tiers[0].kind]).toEqual([1, 'memory']);
    expect(warnings).toEqual([expect.stringContaining('the store is not used')]);
  });
});

it.each(['60ms', 60_000, '1m'])('does not warn of the window %j', (window) => {
  createRateLimiter({ limit: 5, window });
  expect(warnings).toEqual([]);
});

describe.each([
  ['memory', memoryStore],
  ['a Keyv', () => new Keyv()],
])('on %s', (_, store) => {
  const prompt = 'p'.repeat(100_000);
  const keys = [`${prompt}a`, `${prompt}b`, 'cut \ud83d', 'cut \ud83e', 'cut \ufffd', 'cut 😀'];

  it('keeps long keys, and keys cut inside an emoji, apart', async () => {
    const cache = createCache({ stores: [store()] }).namespace('n');
    for (const [at, key] of keys.entries()) await cache.wrap(key, () => at);
    for (const [at, key] of keys.entries()) expect(await cache.wrap(key, () => 'again')).toBe(at);
    expect(await sorted(cache.keys())).toEqual(keys.toSorted());
    expect(await sorted(cache.keys('*\ud83d'))).toEqual(['cut \ud83d']);
    await cache.del('cut \ud83d');
    expect(await cache.mget(keys)).toEqual([0, 1, undefined, 3, 4, 5]);
    expect(await cache.deleteByPrefix('cut ')).toBe(3);
  });

  it('takes 1,000 tags', async () => {
    const cache = createCache({ stores: [store()] });
    await cache.wrap('page', () => 1, { tags: keysUpTo(1000) });
    expect(await cache.get('page')).toBe(1);
    await cache.invalidateTags(['k999']);
    expect(await cache.get('page')).toBeUndefined();
  });
});

it.each([
  [
    () => redisStore({ url: 'redis://127.0.0.1', namespace: 'shop' }),
    'Give that in the second: redisStore(url, { namespace }).',
  ],
  [() => createCache({ maxAge: 5 }), 'has no option "maxAge". Did you mean "ttl"?'],
  [() => createCache().onHook('preSet', () => {}), 'Did you mean "beforeSet"?'],
  [() => createRateLimiter({ limit: 1, windowMs: 1000 }), 'Did you mean "window"?'],
  [
    () => createRateLimiter({ name: 'n', limit: 1, window: '1s', store: createCache() }),
    'store is a cache, not a store.',
  ],
  [() => createCache().get({}), 'The key is an object, which is not a string or a finite number.'],
  [() => createCache().mset([['k', 1]]), /^An element of mset must be an object, not an array\.$/],
  [
    () => createCache({ tierTtls: ['1s', '2s'] }),
    'one per tier (1). The one given has a length of 2, and does not fit.',
  ],
  [() => redisStore({ rootNodes: [] }), 'at least one node. The one given is empty.'],
  [() => createCache({ bus: {} }), 'publish and subscribe. The one given does not fit.'],
])('says what is wrong (%#)', async (slip, message) => {
  await expect((async () => slip())()).rejects.toThrow(message);
});
