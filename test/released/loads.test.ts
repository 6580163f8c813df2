// Loads that the two versions share through leases in one Redis.
import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { pause, until } from '../support/async.js';
import { slowLoader, watch } from '../support/caches.js';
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
  ['del', (cache) => cache.del('users:1')],
  ['clear', (cache) => cache.clear()],
  ['deleteByPrefix', (cache) => cache.deleteByPrefix('users')],
  ['deleteByPattern', (cache) => cache.deleteByPattern('u*1')],
  ["a namespace's clear", (cache) => cache.namespace('users').clear()],
  ['invalidateTags', (cache) => cache.invalidateTags(['t'])],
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

    /** The holder is in its loader, and the other cache waits for it. */
    async function openWaiting(leaseTtl = LONG_LEASE) {
      const fleet = await open(leaseTtl);
      const loader = slowLoader();
      const held = watch(fleet.holder.wrap('k', loader.load));
      await loader.started;
      const ownLoad = vi.fn(() => 'own');
      const waiting = fleet.other.wrap('k', ownLoad);
      await reachRedis(fleet.other);
      expect(ownLoad).not.toHaveBeenCalled();
      return { ...fleet, loader, held, ownLoad, waiting };
    }

    it("gives the waiter the holder's value", async () => {
      const { loader, ownLoad, waiting } = await openWaiting();
      loader.resolve('held');
      expect(await waiting).toBe('held');
      expect(ownLoad).not.toHaveBeenCalled();
    });

    it('keeps the waiter waiting through a load that outlasts the lease', async () => {
      const { loader, ownLoad, waiting } = await openWaiting(1500);
      await pause(2500);
      loader.resolve('held');
      expect(await waiting).toBe('held');
      expect(ownLoad).not.toHaveBeenCalled();
    });

    it.each([
      ['fails', (loader) => loader.reject(new Error('down'))],
      ['stores nothing', (loader) => loader.resolve(undefined)],
    ])('lets the waiter load and store when the holder %s', async (_, end) => {
      const { loader, waiting, stored } = await openWaiting();
      end(loader);
      expect(await waiting).toBe('own');
      expect(await stored('k')).toBe('own');
    });

    it('lets a later caller load and store after a load that stored nothing', async () => {
      const { holder, other, stored } = await open();
      await holder.wrap('k', () => undefined);
      expect(await other.wrap('k', () => 'own')).toBe('own');
      expect(await stored('k')).toBe('own');
    });

    it('lets the waiter take over from a holder that dies', async () => {
      const { link, loader, waiting, stored } = await openWaiting(1500);
      link.cut();
      expect(await waiting).toBe('own');
      expect(await stored('k')).toBe('own');
      loader.resolve('late');
    });

    it('gives the waiter a value that the holder sets meanwhile', async () => {
      const { holder, loader, waiting } = await openWaiting();
      await holder.set('k', 'new');
      expect(await waiting).toBe('new');
      loader.resolve('old');
    });

    it('loads each key of a stampede once', async () => {
      const { holder, other } = await open();
      const load = vi.fn((key) => pause(20).then(() => key));
      const keys = Array.from({ length: 50 }, (_, n) => `k${n}`);
      const ask = (cache) => Promise.all(keys.map((key) => cache.wrap(key, () => load(key))));
      expect(await Promise.all([ask(holder), ask(other)])).toEqual([keys, keys]);
      expect(load).toHaveBeenCalledTimes(keys.length);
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

    // The holder hears no message here, so only what is in Redis can stop its commit.
    it.each(WRITES)('never stores a load over a later %s', async (name, write, after) => {
      const { holder, other, link, stored } = await open();
      const loader = slowLoader();
      const held = holder.wrap(
        'users:1',
        loader.load,
        name.endsWith('Tags') ? { tags: ['t'] } : {},
      );
      await loader.started;
      link.subscribers.freeze();
      await write(other);
      loader.resolve('old');
      await held;
      expect(await stored('users:1')).toBe(after);
      await link.restore();
      await until(async () => (await holder.get('users:1')) === after);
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
      const { holder, other, link, stored, loader, waiting } = await openWaiting();
      loader.resolve(undefined);
      await waiting;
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
