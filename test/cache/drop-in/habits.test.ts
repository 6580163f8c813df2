import { createCache as createOriginal } from 'cache-manager';
import { CacheableMemory, createKeyv, KeyvCacheableMemory } from 'cacheable';
import { Keyv as Keyv5 } from 'keyv';
import { LRUCache } from 'lru-cache';
import { describe, expect, test, vi } from 'vitest';
import { createCache, KeyvAdapter } from '../../../src/index.js';
import { settle } from '../../support/async.js';
import { advance, record, START, useFakeClock } from '../setup.js';

useFakeClock();

// Each test runs on the original too, which shows that the habit is really one of its own.
describe.each([
  ['cache-manager', createOriginal],
  ['tierkeep', createCache],
])('%s', (_name, create) => {
  test('methods work when destructured or spread', async () => {
    const cache = create({ cacheId: 'shop' });
    const { get, mget, set, mset, del, mdel, clear, ttl, wrap, on, off, cacheId } = { ...cache };
    const listener = vi.fn();
    on('del', listener);
    await set('a', 1, 500);
    await mset([{ key: 'b', value: 2 }]);
    expect([await wrap('c', () => 3), await ttl('a'), cacheId()]).toEqual([3, START + 500, 'shop']);
    await del('a');
    off('del', listener);
    await del('missing');
    await mdel(['b']);
    expect(await mget(['a', 'b', 'c'])).toEqual([undefined, undefined, 3]);
    await clear();
    expect(await get('c')).toBeUndefined();
    expect(listener.mock.calls).toEqual([[{ key: 'a' }]]);
    const { disconnect } = cache;
    expect(await disconnect()).toBeUndefined();
  });

  test('methods work as array callbacks', async () => {
    const cache = create();
    const lists = ['a', 'b', 'c', 'd'].map((key) => [{ key, value: key }]);
    await Promise.all(lists.map(cache.mset));
    advance(1000);
    expect(await Promise.all(['a', 'b', 'c', 'd'].map(cache.get))).toEqual(['a', 'b', 'c', 'd']);
    await Promise.all(['a', 'b'].map(cache.del));
    await Promise.all([['c'], ['d']].map(cache.mdel));
    expect((await cache.mget(['a', 'b', 'c', 'd'])).filter(Boolean)).toEqual([]);
  });

  test('methods can be spied on, and `on` chains', async () => {
    const cache = create();
    vi.spyOn(cache, 'get').mockResolvedValue('mocked');
    expect(await cache.get('a')).toBe('mocked');
    const listener = vi.fn();
    cache.on('set', () => {}).on('clear', listener);
    await cache.clear();
    expect(listener).toHaveBeenCalledOnce();
  });

  test('the default store keeps references and is reachable as stores[0]', async () => {
    const cache = create({ stores: [] });
    const value = { when: new Date(), bytes: new Uint8Array(2), run() {} };
    await cache.set('a', value);
    expect(await cache.get('a')).toBe(value);
    expect(await cache.stores[0].get('a')).toBe(value);
    const rows = [];
    for await (const row of cache.stores[0].iterator({})) rows.push(row);
    expect(rows).toEqual([['a', value]]);
  });

  test('null stands for an argument or option that is left out', async () => {
    const cache = create({ ttl: 500, refreshThreshold: null, cacheId: null });
    await cache.set('a', 1, null);
    await cache.wrap('b', () => 2, null, null);
    expect([await cache.ttl('a'), await cache.ttl('b')]).toEqual([START + 500, START + 500]);
    expect(await create(null).set('a', 1)).toBe(1);
  });

  test('a function that gives no TTL or threshold leaves it to the default', async () => {
    const cache = create({ ttl: 500, refreshThreshold: 200 });
    const none = () => undefined;
    await cache.wrap('a', () => 1, none, none);
    expect(await cache.ttl('a')).toBe(START + 500);
    advance(400);
    await cache.wrap('a', () => 2, none, none);
    await settle();
    expect(await cache.get('a')).toBe(2);
  });

  test("a store's own TTL applies to its copy when the call gives none", async () => {
    const stores = [new Keyv5({ ttl: 100 }), new Keyv5({ ttl: 10_000 })];
    const cache = create({ stores });
    await cache.wrap('a', () => 1);
    advance(200);
    expect(await cache.wrap('a', () => 2)).toBe(1);
    expect((await stores[0].getRaw('a')).expires).toBe(START + 300);
  });

  test('a refresh that finds nothing drops the old value', async () => {
    const cache = create({ ttl: 1000, refreshThreshold: 500 });
    await cache.set('a', 1);
    advance(600);
    expect(await cache.wrap('a', () => undefined)).toBe(1);
    await settle();
    expect(await cache.get('a')).toBeUndefined();
  });

  test('wrap follows the example in the README', async () => {
    const cache = create();
    expect(await cache.wrap('key', () => 1, 5000, 3000)).toBe(1);
    expect(await cache.wrap('key', () => 2, 5000, 3000)).toBe(1);
    const options = { ttl: 5000, refreshThreshold: 3000, raw: true };
    expect(await cache.wrap('key', () => 2, options)).toEqual({ value: 1, expires: START + 5000 });
    advance(3000);
    expect(await cache.wrap('key', () => 2, 5000, 3000)).toBe(1);
    await settle();
    expect(await cache.wrap('key', () => 3, 5000, 3000)).toBe(2);
    const failing = () => {
      throw new Error('failed');
    };
    await expect(cache.wrap('error', failing)).rejects.toThrow('failed');
  });

  test('a positional loader gets no argument, and TTL functions get the value', async () => {
    const loader = vi.fn(() => ({ life: 700 }));
    const cache = create();
    await cache.wrap('a', loader, (value) => value.life);
    expect(loader.mock.calls).toEqual([[]]);
    expect(await cache.ttl('a')).toBe(START + 700);
  });

  const unserialized = () =>
    Object.assign(new Keyv5(), { serialize: undefined, deserialize: undefined });
  test.each([
    ["cacheable's createKeyv", () => createKeyv({ ttl: 60_000, lruSize: 5000 })],
    ['CacheableMemory', () => new Keyv5({ store: new CacheableMemory({ ttl: 60_000 }) })],
    ['KeyvCacheableMemory', () => new Keyv5({ store: new KeyvCacheableMemory({ ttl: 60_000 }) })],
    ['lru-cache', () => new Keyv5({ store: new LRUCache({ max: 5000 }) })],
    ['a Keyv without a serializer', unserialized],
    ['a legacy store', () => new Keyv5({ store: new KeyvAdapter(legacyStore()) })],
  ])('takes %s as a store', async (_kind, makeStore) => {
    const cache = create({ stores: [makeStore()] });
    await cache.mset([
      { key: 'a', value: { n: 1 } },
      { key: 'b', value: 2, ttl: 5000 },
    ]);
    expect(await cache.mget(['a', 'b', 'c'])).toEqual([{ n: 1 }, 2, undefined]);
    expect(await cache.wrap('b', () => 3)).toBe(2);
    expect(await cache.ttl('b')).toBe(START + 5000);
    await cache.del('b');
    expect(await cache.get('b')).toBeUndefined();
    await cache.clear();
    expect(await cache.get('a')).toBeUndefined();
    await cache.disconnect();
  });

  test.each([
    ['set', 'set', ['a', 1], (error) => ({ key: 'a', value: 1, error })],
    [
      'mset',
      'set',
      [[{ key: 'a', value: 1 }]],
      (error) => ({ list: [{ key: 'a', value: 1 }], error }),
    ],
    ['del', 'delete', ['a'], (error) => ({ key: 'a', error })],
    ['mdel', 'delete', [['a']], (error) => ({ keys: ['a'], error })],
    ['clear', 'clear', [], (error) => error],
  ])('%s rejects with the error of a store that throws', async (method, broken, args, payload) => {
    const error = new Error('The store is down');
    const keyv = new Keyv5();
    const cache = create({ stores: [keyv] });
    const events = record(cache, method);
    keyv[broken] = keyv[`${broken}Many`] = () => Promise.reject(error);
    await expect(cache[method](...args)).rejects.toBe(error);
    expect(events).toEqual([[method, payload(error)]]);
  });

  test('reads pass over a store that throws, and report it', async () => {
    const error = new Error('The store is down');
    const [broken, healthy] = [new Keyv5(), new Keyv5()];
    const cache = create({ stores: [broken, healthy] });
    await healthy.set('a', 1, 500);
    broken.get = broken.getMany = broken.set = () => Promise.reject(error);
    const events = record(cache, 'get', 'mget', 'ttl');
    expect([await cache.get('a'), await cache.mget(['a', 'b'])]).toEqual([1, [1, undefined]]);
    expect(events).toEqual([
      ['get', { key: 'a', error, store: 'primary' }],
      ['get', { key: 'a', value: 1, store: 'secondary:0' }],
      ['mget', { keys: ['a', 'b'], error }],
      ['mget', { keys: ['a', 'b'], values: [1, undefined] }],
    ]);
    events.length = 0;
    expect(await cache.ttl('a')).toBe(START + 500);
    expect(events).toEqual([
      ['ttl', { key: 'a', error }],
      ['ttl', { key: 'a', value: { value: 1, expires: START + 500 } }],
    ]);
  });

  test('disconnect disconnects each store', async () => {
    const stores = [new Keyv5(), new Keyv5()];
    const spies = stores.map((store) => vi.spyOn(store, 'disconnect'));
    await create({ stores }).disconnect();
    for (const spy of spies) expect(spy).toHaveBeenCalledOnce();
  });
});

function legacyStore() {
  const data = new Map();
  return {
    name: 'legacy',
    get: async (key) => data.get(key),
    mget: async (...keys) => keys.map((key) => data.get(key)),
    set: async (key, value) => data.set(key, value),
    del: async (key) => data.delete(key),
    mdel: async (...keys) => keys.map((key) => data.delete(key)),
    reset: async () => data.clear(),
  };
}
