import { afterEach, describe, expect, test, vi } from 'vitest';
import { CacheManager, createCache, memoryStore } from '../../src/index.js';
import { deferred, settle } from '../support/async.js';
import { Keyv } from '../support/keyv.js';
import { advance, faultyKeyv, record, STACKS, START, twoTiers, useFakeClock } from './setup.js';

useFakeClock();
afterEach(() => vi.restoreAllMocks());

/** Every way to store `value` under a key that is free. */
const WAYS = [
  ['set', (cache, value, options) => cache.set('a', value, options)],
  ['mset', (cache, value, options) => cache.mset([{ key: 'a', value }], options)],
  ['an element of mset', (cache, value, options) => cache.mset([{ key: 'a', value, ...options }])],
  ['add', (cache, value, options) => cache.add('a', value, options)],
  ['madd', (cache, value, options) => cache.madd([{ key: 'a', value, ...options }])],
  ['increment', (cache, value, options) => cache.increment('a', value, options)],
  ['wrap', (cache, value, options) => cache.wrap('a', () => value, options)],
] as const;

describe.each(WAYS)('%s', (way, store) => {
  test.each([
    ['5m', 300_000],
    ['1500', 1500],
    [0.2, 1],
    ['90d', 90 * 86_400_000],
    [(value) => value * 1000, 7000],
  ])('takes the TTL %s', async (ttl, ms) => {
    const { cache, slow } = twoTiers({ ttl: '1h' });
    await store(cache, 7, { ttl });
    expect(await cache.ttl('a')).toBe(START + ms);
    expect((await slow.getRaw('a')).expires).toBe(START + ms);
  });

  test.each([0, Infinity])('overrides every default with a TTL of %s', async (ttl) => {
    for (const only of [memoryStore({ ttl: 100 }), new Keyv({ ttl: 100 })]) {
      const cache = createCache({ stores: [only], ttl: 200 });
      await store(cache, 1, { ttl });
      advance(1e9);
      expect(await cache.get('a')).toBe(1);
    }
  });

  test('leaves the TTL to each store when none is given', async () => {
    const cache = createCache({ stores: [memoryStore({ ttl: 100 }), new Keyv({ ttl: 900 })] });
    await store(cache, 1, {});
    advance(100);
    expect(await cache.getEntry('a')).toMatchObject({ tier: 1, expires: START + 900 });
  });

  test('gives each tier its own TTL, for later copies too', async () => {
    const { cache } = twoTiers({ ttl: '1h' });
    await store(cache, 1, { tierTtls: ['1s', '1m'] });
    expect(await cache.ttl('a')).toBe(START + 60_000);
    advance(1000);
    expect(cache.getSync('a')).toBeUndefined();
    expect(await cache.wrap('a', () => 2, { tierTtls: ['1s'] })).toBe(1);
    expect(cache.getSync('a')).toBe(1);
    advance(1000);
    expect(cache.getSync('a')).toBeUndefined();
  });

  test.each([
    [0.2, 9000],
    ['4s', 8000],
    ['1h', 5000],
  ])('shortens the TTL alike in every tier with a jitter of %s', async (jitter, ms) => {
    vi.spyOn(Math, 'random').mockReturnValue(0.5);
    const { cache, slow } = twoTiers({ ttl: '10s' });
    await store(cache, 1, { jitter });
    expect(await cache.ttl('a')).toBe(START + ms);
    expect((await slow.getRaw('a')).expires).toBe(START + ms);
  });

  test('stores tags and metadata', async () => {
    const { cache } = twoTiers();
    await store(cache, 1, { tags: ['t'], metadata: 'note' });
    expect(await cache.getEntry('a')).toMatchObject({ tags: ['t'], metadata: 'note' });
    await cache.invalidateTags(['t']);
    expect(await cache.has('a')).toBe(false);
  });

  if (way !== 'increment') {
    test('does not store undefined, or what shouldCache refuses', async () => {
      const { cache, slow } = twoTiers();
      await store(cache, undefined, {});
      await store(cache, 1, { shouldCache: (value) => value > 1 });
      expect([await cache.has('a'), await slow.getRaw('a')]).toEqual([false, undefined]);
      await store(cache, 2, { shouldCache: (value) => value > 1 });
      expect(await cache.get('a')).toBe(2);
    });
  }
});

describe.each(STACKS)('on %s', (_name, stores) => {
  test('setting a value that is not to be stored deletes the old one', async () => {
    const cache = createCache({ stores: stores(), shouldCache: (value) => value !== 'bad' });
    for (const value of [undefined, 'bad']) {
      await cache.set('a', 1);
      expect(await cache.set('a', value)).toBe(value);
      expect(await cache.has('a')).toBe(false);
    }
  });

  test('negativeTtl keeps a miss, which only a wrap that asks for it takes as a hit', async () => {
    const cache = createCache({ stores: stores(), ttl: '1h' });
    const loader = vi.fn();
    const negative = { negativeTtl: '5s' };
    await cache.wrap('a', loader, negative);
    advance(4999);
    expect(await cache.wrap('a', loader, negative)).toBeUndefined();
    expect(loader).toHaveBeenCalledOnce();
    expect(await cache.has('a')).toBe(false);
    advance(1);
    await cache.wrap('a', loader, negative);
    expect(loader).toHaveBeenCalledTimes(2);
    expect(await cache.wrap('a', () => 1)).toBe(1);
  });

  test('forceRefresh replaces the value, unless the loader fails', async () => {
    const cache = createCache({ stores: stores() });
    const force = (loader) => cache.wrap('a', loader, { forceRefresh: true });
    await cache.set('a', 1);
    expect(await force(() => 2)).toBe(2);
    await expect(force(() => Promise.reject(new Error('down')))).rejects.toThrow('down');
    expect(await cache.get('a')).toBe(2);
    expect(await force(() => undefined)).toBeUndefined();
    expect(await cache.has('a')).toBe(false);
  });

  test('the last of two elements with one key wins', async () => {
    const cache = createCache({ stores: stores() });
    for (const options of [{}, { tags: ['t'] }]) {
      await cache.mset(
        [1, 2].map((value) => ({ key: 'a', value })),
        options,
      );
      expect(await cache.get('a')).toBe(2);
    }
  });

  test('a tagged write that is not awaited does not undo a later one', async () => {
    const cache = createCache({ stores: stores() });
    const tagged = (key) => cache.set(key, 'old', { tags: ['t'] });
    await Promise.all([tagged('a'), cache.set('a', 'new'), tagged('b'), cache.del('b')]);
    expect(await cache.mget(['a', 'b'])).toEqual(['new', undefined]);
    await Promise.all([tagged('c'), cache.clear()]);
    expect(await cache.has('c')).toBe(false);
  });
});

test('an options-form loader gets the key, a signal and the previous value', async () => {
  const users = createCache().namespace('users');
  const loader = vi.fn(({ key, signal, previous }) => [key, signal.aborted, previous]);
  await users.set(7, 'old');
  expect(await users.wrap(7, loader, { forceRefresh: true })).toEqual(['7', false, 'old']);
  expect(await users.wrap('new', loader, {})).toEqual(['new', false, undefined]);
});

test('wrap returns the loaded value when storing it fails', async () => {
  const { keyv, failing } = faultyKeyv();
  const cache = createCache({ stores: [keyv] });
  const errors = record(cache, 'error');
  failing.add('set');
  expect(await cache.wrap('a', () => 1)).toBe(1);
  expect(errors).not.toEqual([]);
  await cache.disconnect();
});

test('two caches with one cacheId do not share a load', async () => {
  const [one, other] = [createCache({ cacheId: 'x' }), new CacheManager({ cacheId: 'x' })];
  const slow = deferred<number>();
  const first = one.wrap('a', () => slow.promise);
  expect(await other.wrap('a', () => 2)).toBe(2);
  slow.resolve(1);
  expect(await first).toBe(1);
});

test.each(['flush', 'disconnect', Symbol.asyncDispose])(
  'nonBlocking can be set per call, and %s waits for the slower tier',
  async (drain) => {
    const { cache, slow } = twoTiers();
    const gate = deferred();
    const set = slow.set.bind(slow);
    slow.set = (...args) => gate.promise.then(() => set(...args));
    await cache.set('a', 1, { nonBlocking: true });
    expect(await cache.get('a')).toBe(1);
    const drained = vi.fn();
    const draining = cache[drain]().then(drained);
    await settle();
    expect(drained).not.toHaveBeenCalled();
    gate.resolve();
    await draining;
    expect(await slow.get('a')).toBe(1);
  },
);
