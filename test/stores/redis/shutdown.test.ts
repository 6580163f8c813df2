import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { createCache, memoryStore } from '../../../src/index.js';
import { redisBus, redisStore } from '../../../src/stores/redis/index.js';
import { deferred, runScript, settle, until } from '../../support/async.js';
import { keysUpTo } from '../../support/fake-fleet.js';
import { createKeyv } from '../../support/keyv.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { openCache, openLink, uniqueName } from './harness.js';

const INVALIDATIONS = {
  del: (cache) => cache.del('a:k'),
  mdel: (cache) => cache.mdel(['a:k', 'other']),
  clear: (cache) => cache.clear(),
  'clear of a namespace': (cache) => cache.namespace('a').clear(),
  deleteByPrefix: (cache) => cache.deleteByPrefix('a:'),
  invalidateTags: (cache) => cache.invalidateTags(['t']),
  take: (cache) => cache.take('a:k'),
  expire: (cache) => cache.expire('a:k'),
  set: (cache) => cache.set('a:k', 'new'),
  'set with tags': (cache) => cache.set('a:k', 'new', { tags: ['u'] }),
  mset: (cache) => cache.mset([{ key: 'a:k', value: 'new' }]),
  'a forced load': (cache) => cache.wrap('a:k', () => 'new', { forceRefresh: true }),
};

describeWith('redis-server', 'shutting down', () => {
  let server;
  beforeAll(async () => {
    server = await startRedis();
  });
  afterAll(() => server.stop());

  const LAYOUTS = {
    redisStore: (url, namespace) => ({ stores: [memoryStore(), redisStore(url, { namespace })] }),
    '@keyv/redis and a bus': (url, namespace) => ({
      stores: [memoryStore(), createKeyv(url, { namespace })],
      bus: redisBus(url, { channel: namespace }),
    }),
  };

  describe('a cache on Redis alone', () => {
    async function twoCaches(options = {}) {
      const namespace = uniqueName();
      const open = (own) =>
        createCache({ stores: [redisStore(server.url, { namespace })], ...own });
      const [leaving, staying] = [
        open({ storeTimeout: 5000, ...options }),
        open({ storeTimeout: 5000 }),
      ];
      onTestFinished(() => Promise.all([leaving.disconnect(), staying.disconnect()]));
      await leaving.set('k', 'old', { ttl: '1m', tags: ['t'] });
      return { leaving, staying, namespace };
    }

    it('removes the value that a running forced load was to replace', async () => {
      const { leaving, staying } = await twoCaches();
      const [started, loaded] = [deferred(), deferred()];
      const load = () => (started.resolve() ? undefined : loaded.promise);
      const forced = leaving.wrap('k', load, { forceRefresh: true });
      await started.promise;
      await leaving.disconnect();
      loaded.resolve('new');
      expect(await forced).toBe('new');
      expect(await staying.get('k')).toBe(undefined);
    });

    it('gives a late call more time than disconnectTimeout', async () => {
      const { leaving, staying } = await twoCaches({ disconnectTimeout: 0 });
      await leaving.disconnect();
      expect(await leaving.clear()).toBe(true);
      expect(await staying.get('k')).toBe(undefined);
    });

    it("extends a tag's token with a late touch", async () => {
      const { leaving, namespace } = await twoCaches();
      await leaving.disconnect();
      expect(await leaving.touch('k', '1d')).toBe(true);
      const left = await server.command('PTTL', `${namespace}::__tierkeep:tag:t`);
      expect(left).toBeGreaterThan(86_000_000);
    });

    it("rejects a function's late invalidation that is lost", async () => {
      const link = await openLink(server.port);
      const cache = createCache({ stores: [redisStore(link.url, { namespace: uniqueName() })] });
      cache.on('error', () => {});
      const find = cache.memoize(async (id) => id, { name: 'find' });
      await cache.disconnect();
      await find.invalidate(1);
      link.cut();
      await expect(find.invalidate(1)).rejects.toMatchObject({ code: 'TIER_CLOSED' });
    });
  });

  describe.each(Object.keys(LAYOUTS))('on %s', (layout) => {
    /** A cache that is to leave, and another that has the old value in its memory. */
    async function twoProcesses(options = {}) {
      const namespace = uniqueName();
      const link = await openLink(server.port);
      const errors = [];
      const open = async (url, own = {}) => {
        const cache = createCache({
          ...LAYOUTS[layout](url, namespace),
          storeTimeout: 5000,
          ...own,
        });
        onTestFinished(() => cache.disconnect());
        await cache.ready();
        return cache;
      };
      const leaving = (await open(link.url, options)).on('error', ({ error }) =>
        errors.push(error),
      );
      const staying = await open(server.url);
      await staying.set('a:k', 'old', { tags: ['t'] });
      const stored = async () => (await open(server.url)).get('a:k');
      return { leaving, staying, link, errors, stored };
    }

    describe.each(['during', 'after'])('a call %s disconnect()', (when) => {
      it.each(Object.keys(INVALIDATIONS))('%s has happened when it resolves', async (name) => {
        const { leaving, staying, link, errors, stored } = await twoProcesses({
          nonBlocking: true,
        });
        const closing = leaving.disconnect();
        if (when === 'after') await closing;
        expect(await INVALIDATIONS[name](leaving)).toBeTruthy();
        // As if the process had ended here.
        link.cut();
        expect(name.includes('set') ? ['new'] : [undefined, 'new']).toContain(await stored());
        await until(async () => (await staying.get('a:k')) !== 'old');
        if (name.startsWith('del')) expect(errors).toEqual([]);
      });
    });

    it('carries out a delete at whichever moment of the closing it comes', async () => {
      const { leaving, staying, link, errors } = await twoProcesses();
      const keys = keysUpTo(40);
      await staying.mset(keys.map((key) => ({ key, value: 1 })));
      void leaving.disconnect();
      for (const [at, key] of keys.entries()) {
        for (let turns = 0; turns < at % 5; turns++) await settle();
        expect(await leaving.del(key)).toBe(true);
      }
      await until(async () => (await staying.mget(keys)).every((value) => value === undefined));
      await until(() => link.connections === 0);
      expect(errors).toEqual([]);
    });

    it('says so if a delete cannot be carried out any more', async () => {
      const { leaving, link, errors, stored } = await twoProcesses({ storeTimeout: 200 });
      await leaving.disconnect();
      link.cut();
      // @keyv/redis throws at a first connection that fails, which cache-manager passes on too.
      for (const name of ['del', 'mdel', 'clear', 'invalidateTags', 'expire']) {
        expect(await INVALIDATIONS[name](leaving).catch(() => false), name).toBe(false);
      }
      await expect(leaving.deleteByPrefix('a:')).rejects.toThrow();
      await expect(leaving.del('a:k', { strict: true })).rejects.toThrow();
      expect(errors).not.toEqual([]);
      expect(await stored()).toBe('old');
    });

    it('says so if a delete is still on its way when the time is up', async () => {
      const { leaving, link } = await twoProcesses({ disconnectTimeout: 50 });
      link.freeze();
      const deleting = leaving.del('a:k');
      await leaving.disconnect();
      expect(await deleting).toBe(false);
    });

    it('lets the process end after a late delete', async () => {
      const namespace = uniqueName();
      const script = new URL('./late-delete.ts', import.meta.url);
      const result = await runScript(script, [layout, server.url, namespace]);
      expect(result).toEqual({ code: 0, signal: null, stdout: 'true\n', stderr: '' });
      expect(await server.command('KEYS', `${namespace}*`)).toEqual([]);
    });
  });

  it('does not wait for a caller who goes on writing', async () => {
    const cache = openCache(server.url, uniqueName(), { disconnectTimeout: '1m' });
    let isWriting = true;
    const writing = (async () => {
      while (isWriting) await cache.set('k', 1);
    })();
    await cache.disconnect();
    isWriting = false;
    await writing;
    expect(cache.health().status).toBe('closed');
  });

  it("carries out a delete after the store's own disconnect(), as Nest's module calls it", async () => {
    const namespace = uniqueName();
    const cache = openCache(server.url, namespace).on('error', () => {});
    await cache.set('k', 1);
    await cache.stores[1].disconnect();
    expect(cache.health()).toMatchObject({ status: 'degraded', tiers: [{}, { state: 'closed' }] });
    expect(await cache.del('k')).toBe(true);
    expect(await server.command('KEYS', `${namespace}*`)).toEqual([]);
  });

  it.each([0, 20])(
    'leaves no lease of the lookups on their way (round trip: %i ms)',
    async (roundTrip) => {
      const namespace = uniqueName();
      const link = await openLink(server.port);
      const cache = openCache(link.url, namespace).on('error', () => {});
      await cache.ready();
      link.shape({ roundTrip });
      const origin = deferred();
      const load = (key) => cache.wrap(key, () => origin.promise);
      const early = keysUpTo(50).map(load);
      await settle();
      const closing = cache.disconnect();
      const late = keysUpTo(50, 'late').map(load);
      await closing;
      expect(await server.command('KEYS', `*${namespace}*`)).toEqual([]);
      origin.resolve(1);
      expect(await Promise.all([...early, ...late])).toEqual(Array(100).fill(1));
      expect(await server.command('KEYS', `*${namespace}*`)).toEqual([]);
    },
  );
});
