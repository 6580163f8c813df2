// Loads of two versions in one Redis. Each may load a key once, but neither may keep a stale value.
import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { pause, until } from '../support/async.js';
import { slowLoader } from '../support/caches.js';
import { startLink } from '../support/link.js';
import { startRedis } from '../support/servers.js';
import { describeWith } from '../support/suites.js';
import { openCache, PAIRS } from './versions.js';

/** Longer than a test may take, so a waiter that sits out a lease fails the test. */
const LONG_LEASE = '50s';

const WRITES = [
  ['set', (cache) => cache.set('users:1', 'new'), 'new'],
  ['mset', (cache) => cache.mset([{ key: 'users:1', value: 'new' }]), 'new'],
  ['add', (cache) => cache.add('users:1', 'new'), 'new'],
  ['increment', (cache) => cache.increment('users:1', 7), 7],
  ['forceRefresh', (cache) => cache.wrap('users:1', () => 'new', { forceRefresh: true }), 'new'],
  ['take', (cache) => cache.take('users:1')],
  ['expire', (cache) => cache.expire('users:1')],
  ['del', (cache) => cache.del('users:1')],
  ['clear', (cache) => cache.clear()],
  ['deleteByPrefix', (cache) => cache.deleteByPrefix('users')],
  ['deleteByPattern', (cache) => cache.deleteByPattern('u*1')],
  ["a namespace's clear", (cache) => cache.namespace('users').clear()],
  ['invalidateTags', (cache) => cache.invalidateTags(['t'])],
];

/** What Redis holds when the load begins, and the options under which `wrap` then loads. */
const STARTS = [
  ['a miss', async () => {}, {}],
  ['a refresh', (cache) => cache.set('users:1', 0, '10m'), { ttl: '1h', refreshThreshold: '30m' }],
  [
    'the reload of a stale entry',
    async (cache) => {
      await cache.set('users:1', 0, { ttl: '1h', staleIfError: '1h' });
      await cache.expire('users:1');
    },
    { ttl: '1h', staleIfError: '1h' },
  ],
];

/** Gives a `wrap` that has just been called the round trips that it needs to find the lease. */
async function reachRedis(cache) {
  for (let n = 0; n < 5; n++) await cache.set('unrelated', n);
}

describeWith('redis-server', 'loads beside the released version', () => {
  let redis;
  beforeAll(async () => {
    redis = await startRedis();
  });
  afterAll(() => redis.stop());

  describe.each(PAIRS)('$first loads first, and $second comes later', ({ versions }) => {
    /** `link` carries the holder's connections. `stored` reads what Redis has for both versions. */
    async function open(leaseTtl = LONG_LEASE) {
      const namespace = randomUUID();
      const link = await startLink(redis.port);
      onTestFinished(() => link.stop());
      const tiered = (version, url) =>
        openCache(version, {
          stores: [version.memoryStore(), version.redisStore(url, { namespace })],
          leaseTtl,
          disconnectTimeout: 200,
        });
      async function stored(key) {
        const values = [];
        for (const version of versions) {
          const stores = [version.redisStore(redis.url, { namespace })];
          values.push(await (await openCache(version, { stores })).get(key));
        }
        expect(values[0]).toEqual(values[1]);
        return values[0];
      }
      const holder = await tiered(versions[0], `redis://127.0.0.1:${link.port}`);
      return { holder, other: await tiered(versions[1], redis.url), link, stored };
    }

    /** The holder is in its loader, and the other cache has asked for the same absent key. */
    async function openBoth(leaseTtl = LONG_LEASE) {
      const fleet = await open(leaseTtl);
      const loader = slowLoader();
      const held = fleet.holder.wrap('k', loader.load).catch(() => 'failed');
      await loader.started;
      const ownLoad = vi.fn(() => 'own');
      const second = fleet.other.wrap('k', ownLoad);
      await reachRedis(fleet.other);
      return { ...fleet, loader, held, ownLoad, second };
    }

    it('ends with one value for both, after a load in each at most', async () => {
      const { holder, other, loader, held, ownLoad, second, stored } = await openBoth();
      loader.resolve('held');
      expect([await held, await second]).toEqual([
        'held',
        ownLoad.mock.calls.length === 1 ? 'own' : 'held',
      ]);
      const value = await stored('k');
      expect(['held', 'own']).toContain(value);
      const again = vi.fn();
      for (const cache of [holder, other])
        await until(async () => (await cache.wrap('k', again)) === value);
      expect(again).not.toHaveBeenCalled();
    });

    it.each([
      ['fails', (loader) => loader.reject(new Error('down'))],
      ['stores nothing', (loader) => loader.resolve(undefined)],
    ])("stores the other's load when the holder %s", async (_, end) => {
      const { loader, second, stored } = await openBoth();
      end(loader);
      expect(await second).toBe('own');
      expect(await stored('k')).toBe('own');
    });

    it('lets a later caller load and store after a load that stored nothing', async () => {
      const { holder, other, stored } = await open();
      await holder.wrap('k', () => undefined);
      expect(await other.wrap('k', () => 'own')).toBe('own');
      expect(await stored('k')).toBe('own');
    });

    // A placeholder lasts for minutes, so a caller who sat that out would fail the test.
    it.each([STARTS[0], STARTS[2]])(
      'waits no longer than leaseTtl and a poll for a process that dies in %s',
      async (_, prepare, options) => {
        const { holder, other, link, stored } = await open(1000);
        await prepare(other);
        const loader = slowLoader();
        void holder.wrap('users:1', loader.load, options);
        await loader.started;
        link.cut();
        const leaseKeys = await redis.command('KEYS', `${other.stores[1].namespace}*:lease:*`);
        for (const name of leaseKeys)
          expect(await redis.command('PTTL', name)).toBeLessThanOrEqual(1000);
        expect(await other.wrap('users:1', () => 'own', options)).toBe('own');
        expect(await stored('users:1')).toBe('own');
        loader.resolve('late');
      },
    );

    it('loads each key of a stampede once in each version at most', async () => {
      const { holder, other } = await open();
      const keys = Array.from({ length: 50 }, (_, n) => `k${n}`);
      const ask = async (cache) => {
        const load = vi.fn((key) => pause(20).then(() => key));
        const calls = [...keys, ...keys].map((key) => cache.wrap(key, () => load(key)));
        expect(await Promise.all(calls)).toEqual([...keys, ...keys]);
        expect(new Set(load.mock.calls.flat()).size).toBe(load.mock.calls.length);
      };
      await Promise.all([ask(holder), ask(other)]);
    });

    it("refreshes once, and drops the other cache's copy", async () => {
      const { holder, other } = await open();
      const options = { ttl: '1h', refreshThreshold: '30m' };
      await holder.set('k', 'old', '10m');
      const loader = slowLoader();
      expect(await holder.wrap('k', loader.load, options)).toBe('old');
      await loader.started;
      const ownLoad = vi.fn(() => 'own');
      expect(await other.wrap('k', ownLoad, options)).toBe('old');
      await reachRedis(other);
      loader.resolve('new');
      await until(async () => (await other.get('k')) === 'new');
      expect(ownLoad).not.toHaveBeenCalled();
    });

    describe.each(STARTS)('in %s', (_, prepare, options) => {
      // Over a fresh entry, `add` writes nothing.
      const writes = WRITES.filter(([name]) => name !== 'add' || !options.refreshThreshold);
      // The holder hears no message here, so only what is in Redis can stop its commit.
      it.each(writes)('never stores a load over a later %s', async (name, write, after) => {
        const { holder, other, link, stored } = await open();
        await prepare(holder);
        const loader = slowLoader();
        const tags = name.endsWith('Tags') ? ['t'] : undefined;
        const refreshed =
          options.refreshThreshold && new Promise((end) => holder.on('refresh', end));
        const held = holder.wrap('users:1', loader.load, { ...options, tags });
        await loader.started;
        link.subscribers.freeze();
        await write(other);
        const written = await stored('users:1');
        loader.resolve('old');
        await Promise.all([held, refreshed]);
        await holder.flush();
        expect(await stored('users:1')).toBe(written);
        if (!options.refreshThreshold) expect(written).toBe(after);
        await link.restore();
        await until(async () => (await holder.get('users:1')) === written);
      });
    });

    it('never stores a forced load over a set of the very same bytes', async () => {
      const { holder, other, link, stored } = await open();
      await other.set('k', 'same');
      const loader = slowLoader();
      const held = holder.wrap('k', loader.load, { forceRefresh: true });
      await loader.started;
      link.subscribers.freeze();
      await other.set('k', 'same');
      loader.resolve('old');
      await held;
      expect(await stored('k')).not.toBe('old');
    });

    it('does not take the lease of a later load for its own', async () => {
      const { holder, other, link, stored } = await open();
      const [early, late] = [slowLoader(), slowLoader()];
      const first = holder.wrap('k', early.load);
      await early.started;
      link.subscribers.freeze();
      await other.del('k');
      const second = other.wrap('k', late.load);
      await late.started;
      early.resolve('old');
      await first;
      expect(await stored('k')).toBeUndefined();
      late.resolve('new');
      await second;
      expect(await stored('k')).toBe('new');
    });

    it('guards a load that follows one which stored nothing', async () => {
      const { holder, other, link, stored, loader, second } = await openBoth();
      loader.resolve(undefined);
      await second;
      await holder.del('k');
      await holder.wrap('k', () => undefined);
      const next = slowLoader();
      const held = holder.wrap('k', next.load);
      await next.started;
      link.subscribers.freeze();
      await other.del('k');
      next.resolve('old');
      await held;
      expect(await stored('k')).toBeUndefined();
    });
  });
});
