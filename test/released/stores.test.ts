// During a deploy, a release and today's code use one store.
// Each test runs with each version in each role.
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import Database from 'libsql';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { until } from '../support/async.js';
import { removeFolder, temporaryFolder } from '../support/servers/process.js';
import { startMemcached, startRedis } from '../support/servers.js';
import { describeWith } from '../support/suites.js';
import { openCache, PAIRS, released, STORE_TIMEOUT, today } from './versions.js';

class Point {
  x = 1;
}

const VALUES = {
  row: { id: 1, name: 'Ada', roles: ['a', 'b'] },
  falsy: [0, false, '', null],
  text: ':base64:not really',
  'odd key {é} *': 'x'.repeat(100_000),
  buffer: Buffer.from([0, 255]),
  typed: {
    at: new Date(1e12),
    big: 10n ** 30n,
    map: new Map([[1, new Set([/a/gi])]]),
    floats: new Float32Array([0.5]),
    numbers: [Number.NaN, -0, Infinity, undefined],
    point: new Point(),
  },
};

/** What a00d7d6 cannot read, given a store that compresses. */
const LATER_VALUES = { compressed: 'text '.repeat(10_000), params: new URLSearchParams('a=1') };

const ALGORITHMS = ['fixed-window', 'sliding-window', 'sliding-counter', 'token-bucket'];

function sharing({ store, bus = undefined, listsKeys = true, exactLimits = true }) {
  it('leaves a00d7d6 a miss, never a wrong value, for what it cannot read', async () => {
    const namespace = randomUUID();
    const old = await openCache(released.a00d7d6, {
      stores: [store(released.a00d7d6, { namespace })],
    });
    const stores = [store(today, { namespace, compress: { minBytes: 1000 } })];
    const current = await openCache(today, { stores });
    for (const [key, value] of Object.entries(LATER_VALUES)) {
      await current.set(key, value);
      expect(await current.get(key)).toEqual(value);
      expect(await old.get(key)).toBeUndefined();
      expect(await old.wrap(key, () => 'reloaded')).toBe('reloaded');
      expect(await current.get(key)).toBe('reloaded');
    }
    await current.set('small', 'plain');
    expect(await old.get('small')).toBe('plain');
  });

  it.each(PAIRS.filter(({ first, second }) => ![first, second].includes('a00d7d6')))(
    'lets $second read the compressed entries and URLSearchParams of $first',
    async ({ versions: [first, second] }) => {
      const namespace = randomUUID();
      const stores = [store(first, { namespace, compress: { minBytes: 1000 } })];
      const writer = await openCache(first, { stores });
      const reader = await openCache(second, { stores: [store(second, { namespace })] });
      for (const [key, value] of Object.entries(LATER_VALUES)) {
        await writer.set(key, value);
        for (const read of [await reader.get(key), await reader.wrap(key, () => 'reloaded')]) {
          expect(read).toStrictEqual(value);
          expect(String(read)).toBe(String(value));
        }
      }
    },
  );

  describe.each(PAIRS)('$first, then $second', ({ versions }) => {
    function openStores() {
      const options = { namespace: randomUUID(), classes: [Point] };
      return versions.map((version) => store(version, options));
    }

    /** One after the other, so that the first version is the one that sets the store up. */
    async function open({ withMemory = false } = {}) {
      const channel = randomUUID();
      const caches = [];
      for (const [index, shared] of openStores().entries()) {
        const version = versions[index];
        const options = withMemory
          ? { stores: [version.memoryStore(), shared], bus: bus?.(version, channel) }
          : { stores: [shared] };
        caches.push(await openCache(version, options));
      }
      return caches;
    }

    it('reads values with their types, expiry and metadata', async () => {
      const [a, b] = await open();
      for (const [key, value] of Object.entries(VALUES)) {
        await a.set(key, value, { ttl: '1h', metadata: { at: new Date(5) } });
        await a.wrap(`loaded ${key}`, () => value);
        expect(await b.get(key)).toStrictEqual(value);
        expect(await b.wrap(`loaded ${key}`, () => 'again')).toStrictEqual(value);
        expect(await b.getEntry(key)).toMatchObject({
          expires: await a.ttl(key),
          metadata: { at: new Date(5) },
        });
      }
    });

    it('reads a stored miss', async () => {
      const [a, b] = await open();
      await a.wrap('k', () => undefined, { negativeTtl: '1h' });
      expect(await b.wrap('k', () => 'loaded', { negativeTtl: '1h' })).toBeUndefined();
    });

    it.each([undefined, '1h'])('shares tags, with a TTL of %s', async (ttl) => {
      const [a, b] = await open();
      await a.set('a', 1, { ttl, tags: ['t'] });
      await b.wrap('b', () => 2, { ttl, tags: ['t', 'u'] });
      await a.set('c', 3, { ttl, tags: ['u'] });
      for (const cache of [a, b]) expect(await cache.mget(['a', 'b', 'c'])).toEqual([1, 2, 3]);
      await b.invalidateTags(['t']);
      for (const cache of [b, a]) {
        await expect.poll(() => cache.mget(['a', 'b', 'c'])).toEqual([undefined, undefined, 3]);
      }
    });

    it('serves stale values within their windows', async () => {
      const [a, b] = await open();
      const onError = { ttl: '1h', staleIfError: '1h' };
      const revalidating = { ttl: '1h', staleWhileRevalidate: '1h' };
      await a.set('failing', 'old', onError);
      await a.set('refreshed', 'old', revalidating);
      await Promise.all([a.expire('failing'), a.expire('refreshed')]);

      expect(await b.get('failing')).toBeUndefined();
      expect(await b.wrap('failing', () => Promise.reject(new Error('down')), onError)).toBe('old');
      expect(await b.wrap('refreshed', () => 'new', revalidating)).toBe('old');
      await until(async () => (await a.get('refreshed')) === 'new');
    });

    it('shares the results of cached functions and loaders', async () => {
      const caches = await open();
      let calls = 0;
      const [a, b] = caches.map((cache) => cache.memoize(async () => ++calls, { name: 'f' }));
      const lists = [
        ...[[], [1], ['1'], [1n, undefined, null, true], ['x'.repeat(500)]],
        ...[[{ b: [1], a: new Date(0) }], [new Map([[1, new Set([2])]]), Buffer.from('a')]],
      ];
      for (const args of lists)
        expect([await a(...args), await b(...args)]).toEqual([calls, calls]);
      expect(calls).toBe(lists.length);
      await b.invalidate(1);
      expect(await a(1)).toBe(lists.length + 1);
      await a.clear();
      expect(await b('1')).toBe(lists.length + 2);

      const fetch = vi.fn(async (ids) => ids.map((id) => ({ id })));
      const [first, second] = caches.map((cache) => cache.loader(fetch, { name: 'users' }));
      await first.getMany([1, 2]);
      expect(await second.get(2)).toEqual({ id: 2 });
      expect(fetch).toHaveBeenCalledOnce();
    });

    const invalidations = [
      ['set', (cache) => cache.set('users:1', 'new'), 'new'],
      ['mset', (cache) => cache.mset([{ key: 'users:1', value: 'new' }]), 'new'],
      [
        'forceRefresh',
        (cache) => cache.wrap('users:1', () => 'new', { forceRefresh: true }),
        'new',
      ],
      ['del', (cache) => cache.del('users:1')],
      ['mdel', (cache) => cache.mdel(['other', 'users:1'])],
      ['take', (cache) => cache.take('users:1')],
      ['expire', (cache) => cache.expire('users:1')],
      ['invalidateTags', (cache) => cache.invalidateTags(['t'])],
      ...(listsKeys
        ? [
            ['deleteByPrefix', (cache) => cache.deleteByPrefix('users')],
            ['deleteByPattern', (cache) => cache.deleteByPattern('u*:1')],
            ["a namespace's clear", (cache) => cache.namespace('users').clear()],
          ]
        : []),
    ];

    // A release takes a message that it cannot read for a clear, so `kept` would go.
    it.each(invalidations)('hears %s, and drops nothing else', async (_, invalidate, after) => {
      const [a, b] = await open({ withMemory: true });
      await b.set('kept', 1);
      await b.set('users:1', 'old', { tags: ['t'] });
      await until(async () => (await b.get('users:1')) && b.getSync('users:1') === 'old');
      await invalidate(a);
      await until(() => b.getSync('users:1') !== 'old');
      expect(b.getSync('kept')).toBe(1);
      expect(await b.get('users:1')).toBe(after);
    });

    it('hears clear, and a counter that changes', async () => {
      const [a, b] = await open({ withMemory: true });
      await b.set('n', 1);
      await a.increment('n');
      await until(async () => (await b.get('n')) === 2);
      await a.clear();
      await until(async () => (await b.get('n')) === undefined);
    });

    it('counts together, and keeps the expiry of the counter', async () => {
      const [a, b] = await open();
      await a.increment('n', 10, '1h');
      const expires = await a.ttl('n');
      const count = async (cache) => {
        const totals = [];
        for (let n = 0; n < 20; n++) totals.push(await cache.increment('n', 1, '5h'));
        return totals;
      };
      expect(new Set((await Promise.all([count(a), count(b)])).flat()).size).toBe(40);
      expect(await b.decrement('n', 0.5)).toBe(49.5);
      expect(await a.getEntry('n')).toMatchObject({ value: 49.5, expires });
    });

    it('gives a lock, and a taken value, to one of the two', async () => {
      const [a, b] = await open();
      expect([await a.add('lock', 'a', '1h'), await b.add('lock', 'b')]).toEqual([true, false]);
      expect([await b.take('lock'), await a.take('lock')]).toEqual(['a', undefined]);
      for (let key = 0; key < 10; key++) {
        const added = await Promise.all([a.add(key, 'v'), b.add(key, 'v')]);
        const taken = await Promise.all([a.take(key), b.take(key)]);
        expect([added.sort(), taken.sort()]).toEqual([
          [false, true],
          ['v', undefined],
        ]);
      }
    });

    it('takes a stale or invalidated entry for absent in an update', async () => {
      const [a, b] = await open();
      await a.set('stale', 5, { ttl: '1h', staleIfError: '1h' });
      await a.expire('stale');
      await a.set('tagged', 5, { tags: ['t'] });
      await a.invalidateTags(['t']);
      expect([await b.increment('stale'), await b.add('tagged', 6)]).toEqual([1, true]);
      expect(await a.mget(['stale', 'tagged'])).toEqual([1, 6]);
    });

    it.each(ALGORITHMS)(
      'shares a %s limit, with its refunds, blocks and resets',
      async (algorithm) => {
        const [a, b] = openStores().map((shared, index) => {
          const limiter = versions[index].createRateLimiter({
            ...{ name: 'api', store: shared, algorithm, limit: 10, window: '365d' },
            ...{ refusalTtl: 0, storeTimeout: STORE_TIMEOUT },
          });
          onTestFinished(() => limiter.disconnect());
          return limiter;
        });
        expect(await a.consume('k', { cost: 6 })).toMatchObject({ allowed: true, remaining: 4 });
        expect(await b.consume('k', { cost: 4 })).toMatchObject({ allowed: true, remaining: 0 });
        expect(await a.consume('k')).toMatchObject({ allowed: false });
        await a.refund('k');
        expect(await b.consume('k')).toMatchObject({ allowed: true, remaining: 0 });
        await a.block('k', '1h');
        expect(await b.consume('k')).toMatchObject({ allowed: false, blocked: true });

        // Elsewhere a limiter keeps a copy of the state, which another's reset does not reach.
        if (!exactLimits) return;
        await b.reset('k');
        expect(await a.consume('k')).toMatchObject({ allowed: true, remaining: 9 });
        const burst = Array.from({ length: 60 }, (_, n) => (n % 2 ? a : b).consume('burst'));
        expect((await Promise.all(burst)).filter(({ allowed }) => allowed)).toHaveLength(10);
      },
    );
  });
}

describeWith('redis-server', 'beside the released versions', () => {
  let redis;
  beforeAll(async () => {
    redis = await startRedis();
  });
  afterAll(() => redis.stop());
  const bus = (version, channel) => version.redisBus(redis.url, { channel });

  describe('on Redis', () => {
    sharing({ store: (version, options) => version.redisStore(redis.url, options) });
  });

  describe("on Redis, with today's store tracking", () => {
    const own = (version) => (version === today ? { tracking: true } : {});
    sharing({
      store: (version, options) => version.redisStore(redis.url, { ...options, ...own(version) }),
    });
  });

  describe('on a SQLite file', () => {
    const folder = temporaryFolder('released');
    afterAll(() => removeFolder(folder));
    function store(version, options) {
      const database = new Database(join(folder, `${options.namespace}.db`));
      onTestFinished(() => void database.close());
      return version.sqliteStore(database, options);
    }
    sharing({ store, bus });
  });

  describeWith('memcached', 'on memcached', () => {
    let memcached;
    beforeAll(async () => {
      memcached = await startMemcached();
    });
    afterAll(() => memcached.stop());
    const store = (version, options) => version.memcachedStore(memcached.address, options);
    sharing({ store, bus, listsKeys: false, exactLimits: false });

    it.each(PAIRS)('gives $first and $second one item for any key', async ({ versions }) => {
      const namespace = randomUUID();
      const [a, b] = versions.map((version) => store(version, { namespace }));
      onTestFinished(() => Promise.all([a.disconnect(), b.disconnect()]));
      const keys = ['a b', 'a q', 'a\r\nflush_all', 'a\n', '\0\t\x7f', 'é', '😀'.repeat(60)];
      keys.push(...[150, 212, 213, 214].map((length) => 'k'.repeat(length)));
      await a.setMany(keys.map((key) => ({ key, value: key })));
      expect(await b.getMany(keys)).toEqual(keys);
      await b.setMany(keys.map((key) => ({ key, value: `new ${key}` })));
      expect(await a.getMany(keys)).toEqual(keys.map((key) => `new ${key}`));
      await b.deleteMany(keys);
      expect(await a.getMany(keys)).toEqual(keys.map(() => undefined));
    });
  });
});
