// G12, and what a plain miss costs Redis.
import { createKeyv } from '@keyv/redis';
import { createCache as createCacheManager } from 'cache-manager';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { createCache } from '../../../src/index.js';
import { until } from '../../support/async.js';
import { slowLoader } from '../../support/caches.js';
import { itemsOf, keysUpTo } from '../../support/fake-fleet.js';
import { redisVersion } from '../../support/servers/redis.js';
import { startRedisProxy } from '../../support/servers/redis-proxy.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { openCache, openLink, owned, uniqueName } from './harness.js';

const FEW_MINUTES = 5 * 60_000;
const HOUR = 3_600_000;

describeWith('redis-server', 'what a load leaves in Redis', () => {
  let redis;
  beforeAll(async () => {
    redis = await startRedis();
  });
  afterAll(() => redis.stop());

  /** `cache` reaches Redis through `link`. `lives` gives each key's time to live. */
  async function open(options = {}) {
    const namespace = uniqueName();
    const link = await openLink(redis.port);
    const [cache, other] = [link, redis].map(({ url }) => openCache(url, namespace, options));
    cache.on('error', () => {});
    await Promise.all([cache.ready(), other.ready()]);
    async function lives() {
      const found = {};
      for (const name of await redis.command('KEYS', `${namespace}::*`)) {
        const life = await redis.command('PTTL', name);
        if (life !== -2) found[name.slice(namespace.length + 2)] = life;
      }
      return found;
    }
    return { cache, other, link, lives, namespace };
  }

  const failure = new Error('origin');
  const ENDINGS = [
    ['is skipped', ({ context, loader }) => loader.resolve(context.skip() ?? 'v')],
    ['finds nothing', ({ loader }) => loader.resolve(undefined)],
    ['cannot be stored', ({ loader }) => loader.resolve(() => {})],
    ['throws', ({ loader }) => loader.reject(failure)],
    ['times out', () => {}, { timeout: 300 }],
    [
      'is aborted',
      ({ abort, loader }) => {
        abort.abort();
        loader.reject(failure);
      },
    ],
    ['is superseded', ({ cache, loader }) => cache.del('k').then(() => loader.resolve('v'))],
    [
      'is superseded unheard',
      async ({ other, link, loader }) => {
        link.subscribers.freeze();
        await other.del('k');
        loader.resolve('v');
      },
    ],
    [
      'is cut off',
      async ({ link, loader, call }) => {
        link.cut();
        loader.resolve('v');
        await call;
        await link.restore();
      },
    ],
    [
      'outlives its cache',
      ({ cache, loader }) => cache.disconnect().then(() => loader.resolve('v')),
    ],
  ];

  describe.each([
    ['an absent key', false],
    ['a stale entry', true],
  ])('of %s', (_, isStored) => {
    async function loading(more = {}) {
      const fleet = await open();
      if (isStored) {
        await fleet.cache.set('k', 'old', { ttl: 60_000, staleIfError: 60_000 });
        await fleet.cache.expire('k');
      }
      const [loader, abort] = [slowLoader(), new AbortController()];
      const state = { ...fleet, loader, abort };
      const options = { ttl: HOUR, tags: ['own'], signal: abort.signal, ...more };
      const load = async (context) => {
        state.context = context;
        await context.addTags(['added']);
        return loader.load();
      };
      state.call = fleet.cache.wrap('k', load, options).catch(() => {});
      await loader.started;
      return state;
    }

    it.each(ENDINGS)('is gone within minutes if it %s', async (_, end, options) => {
      const state = await loading(options);
      await end(state);
      await state.call;
      await until(async () => {
        const names = Object.keys(await state.lives());
        return names.every((name) => name.includes(':tag:') || (isStored && name === 'k'));
      });
      for (const life of Object.values(await state.lives())) {
        expect(life).toBeGreaterThan(0);
        expect(life).toBeLessThan(FEW_MINUTES);
      }
    });

    it.each([false, true])(
      'is an entry and its tokens if it is stored (nonBlocking: %s)',
      async (nonBlocking) => {
        const { cache, loader, call, lives } = await loading({ nonBlocking });
        loader.resolve('v');
        await call;
        await cache.disconnect();
        const { k, ...tokens } = await lives();
        expect(Object.keys(tokens).sort()).toEqual(['__tierkeep:tag:added', '__tierkeep:tag:own']);
        expect(k).toBeGreaterThan(HOUR - 60_000);
        for (const life of Object.values(tokens)) {
          expect(life).toBeGreaterThan(k);
          expect(life).toBeLessThanOrEqual(HOUR + 60_000);
        }
      },
    );

    it('is gone within minutes if the loader shortens its TTL', async () => {
      const { context, loader, call, lives } = await loading({ ttl: 0 });
      context.setTtl(200);
      loader.resolve('v');
      await call;
      expect(Math.max(...Object.values(await lives()))).toBeLessThan(FEW_MINUTES);
    });
  });

  it.each([
    [HOUR, HOUR + 3000],
    ['10s', FEW_MINUTES],
    [0, FEW_MINUTES],
  ])('outlasts a process that dies by no more than an entry with the TTL %s', async (ttl, most) => {
    const { cache, lives } = await open();
    const loader = slowLoader();
    void cache.wrap('k', loader.load, { ttl });
    await loader.started;
    const { k, ...rest } = await lives();
    expect([k > 60_000, k <= most, rest]).toEqual([true, true, {}]);
  });

  it('is handed back after an outage that outlasts the turns', async () => {
    const { cache, link, lives } = await open({ leaseTtl: 100, ttl: HOUR });
    const loaders = keysUpTo(200).map(() => slowLoader());
    const calls = loaders.map(({ load }, key) => cache.wrap(key, load));
    await Promise.all(loaders.map(({ started }) => started));
    link.cut();
    const cutAt = Date.now();
    for (const { resolve } of loaders) resolve('v');
    await Promise.all(calls);
    await until(() => Date.now() > cutAt + 500);
    await link.restore();
    await until(async () => Object.keys(await lives()).length === 0);
  });

  it('does not make a caller wait for itself when its grant is lost with the connection', async () => {
    const namespace = uniqueName();
    let dropsReply = false;
    const isTake = ({ name, args }) => name !== 'GET' && args.includes(`${namespace}::k`);
    const proxy = await owned(
      startRedisProxy(redis.port, {
        dropsReply(request) {
          if (!dropsReply || !isTake(request)) return false;
          dropsReply = false;
          return true;
        },
      }),
    );
    // A caller who waited for this turn would fail the test.
    const cache = openCache(proxy.url, namespace, { leaseTtl: '1m' });
    await cache.wrap('warm', () => 1);
    dropsReply = true;
    expect([await cache.wrap('k', () => 'v'), dropsReply]).toEqual(['v', false]);
    expect(await redis.command('GET', `${namespace}::k`)).toBe('{"value":"v"}');
  });

  it('does not grow the stale entries that are served while the origin is down', async () => {
    const options = { ttl: 1, staleIfError: HOUR };
    const { cache, namespace } = await open(options);
    const keys = keysUpTo(100);
    await cache.mset(itemsOf(keys, 'x'.repeat(700)));
    const script = `local sum = 0
      for _, key in ipairs(KEYS) do sum = sum + redis.call('MEMORY', 'USAGE', key) end
      return sum`;
    const names = keys.map((key) => `${namespace}::${key}`);
    const usage = () => redis.command('EVAL', script, names.length, ...names);
    const before = await usage();
    await until(async () => (await cache.get(keys.at(-1))) === undefined);
    const load = vi.fn(() => Promise.reject(failure));
    await Promise.all(keys.map((key) => cache.wrap(key, load)));
    expect([load.mock.calls.length, await usage()]).toEqual([keys.length, before]);
  });

  it('is a miss to cache-manager, which deletes nothing', async () => {
    const { cache, namespace } = await open();
    const theirs = createCacheManager({ stores: [createKeyv(redis.url, { namespace })] });
    onTestFinished(() => theirs.disconnect());
    const loader = slowLoader();
    const call = cache.wrap('k', loader.load);
    await loader.started;
    await redis.command('CONFIG', 'RESETSTAT');
    expect([await theirs.get('k'), await theirs.mget(['k'])]).toEqual([undefined, [undefined]]);
    expect(await redis.command('INFO', 'commandstats')).not.toMatch(/cmdstat_(unlink|del)/);
    loader.resolve('v');
    await call;
    expect(await theirs.get('k')).toBe('v');
  });

  it('is a miss, and no error, to a cache on a plain Keyv', async () => {
    const { cache, namespace } = await open();
    const plain = createCache({
      stores: [createKeyv(redis.url, { namespace })],
      storeTimeout: 5000,
    });
    onTestFinished(() => plain.disconnect());
    const errors = vi.fn();
    plain.on('error', errors);
    const loader = slowLoader();
    void cache.wrap('k', loader.load);
    await loader.started;
    expect(await plain.wrap('k', () => 'own', { negativeTtl: '1m' })).toBe('own');
    expect(errors).not.toHaveBeenCalled();
  });

  it('is one key, written by two round trips, for a plain miss', async () => {
    const own = await owned(startRedis());
    const proxy = await owned(startRedisProxy(own.port));
    const cache = openCache(proxy.url, 'shop', { leaseTtl: '1m' });
    for (const key of ['clock', 'scripts']) await cache.wrap(key, () => 1);
    await own.command('FLUSHALL');
    await own.command('CONFIG', 'RESETSTAT');
    proxy.seen.length = 0;
    const loader = slowLoader();
    const call = cache.wrap('k', loader.load, '1h');
    await loader.started;
    expect(await own.command('KEYS', '*')).toEqual(['shop::k']);
    loader.resolve('v');
    await call;

    // Redis 6 cannot set and get in one command, so there a GET travels behind the SET.
    const lookup = redisVersion() >= 7 ? ['SET'] : ['SET', 'GET'];
    expect(proxy.seen.filter((name) => name !== 'PING')).toEqual([...lookup, 'EVALSHA']);
    const statistics = await own.command('INFO', 'commandstats');
    const counts = [
      ...statistics.matchAll(/^cmdstat_(?!ping|keys|config|info)(\w+):calls=(\d+)/gm),
    ];
    expect(Object.fromEntries(counts.map(([, name, calls]) => [name, Number(calls)]))).toEqual({
      ...{ set: 2, evalsha: 1, mget: 1 },
      ...(lookup.length > 1 ? { get: 1 } : {}),
    });
  });
});
