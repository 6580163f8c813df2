import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { createEntry } from '../../../src/tier/entry.js';
import { LIMIT_PREFIX } from '../../../src/tier/keys.js';
import { messageHead } from '../../../src/tier/message.js';
import { parsePattern } from '../../../src/tier/pattern.js';
import { until } from '../../support/async.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { collect, listen, openCache, openTier, uniqueName } from './harness.js';
import { leaseSuite } from './lease-suite.js';
import { tierSuite } from './tier-suite.js';

describeWith('redis-server', 'the Redis tier', () => {
  let server;
  beforeAll(async () => {
    server = await startRedis();
  });
  afterAll(() => server.stop());

  const open = (options?, context?) => openTier(server.url, options, context);
  const nameOf = ({ store }, key) => `${store.namespace}::${key}`;

  describe('on one server', () => tierSuite(() => server.url));
  describe('over RESP3', () => tierSuite(() => ({ url: server.url, RESP: 3 })));

  describe('entries', () => {
    it('expire in Redis when the tier would drop them', async () => {
      const own = open();
      const now = Date.now();
      const put = (key, ...times) =>
        own.one({ type: 'set', key, packed: own.tier.pack(key, createEntry(1, ...times)) });
      await put('stale', now + 1000, now + 500_000);
      await put('forever', Infinity);
      await own.set('past', 1);
      await put('past', now - 1);
      expect(await server.command('PTTL', nameOf(own, 'stale'))).toBeGreaterThan(400_000);
      expect(await server.command('PTTL', nameOf(own, 'forever'))).toBe(-1);
      expect(await server.command('EXISTS', nameOf(own, 'past'))).toBe(0);
    });

    it('are not returned past their time, even if Redis still has them', async () => {
      const own = open();
      await server.command('SET', nameOf(own, 'k'), '{"value":1,"expires":1}');
      expect(await own.tier.read(['k'])).toEqual([undefined]);
    });

    it('may be large, and may hold U+FFFD', async () => {
      const own = open();
      const value = 'é\uFFFD'.repeat(500_000);
      await own.set('k', value);
      expect((await own.get('k')) === value).toBe(true);
    });

    it.each([
      ['of another type', (key) => ['HSET', key, 'a', 'b']],
      ['that are not JSON', (key) => ['SET', key, 'oops']],
      ['that are empty', (key) => ['SET', key, '']],
      ['that are not UTF-8', (key) => ['SET', key, Buffer.from('{"value":"\xff"}', 'latin1')]],
    ])('%s are unreadable alone, and can be replaced', async (_, spoil) => {
      const own = open();
      const unreadable = { code: 'UNREADABLE_ENTRY' };
      await own.set('good', 1);
      for (const key of ['a', 'b']) await server.command(...spoil(nameOf(own, key)));
      expect(await own.get('a')).toMatchObject(unreadable);
      expect(await own.tier.read(['a', 'good', 'none'])).toMatchObject([
        unreadable,
        { value: 1 },
        undefined,
      ]);

      await own.acquire('good', 't');
      expect(await own.acquire('a', 't')).toMatchObject({ entry: unreadable });
      expect(await own.acquire('a', 't', 'if-free')).toMatchObject({ lease: 'held' });
      expect(await own.commit('a', 't', 2)).toBe(true);

      const { entry, version } = await own.one({ type: 'inspect', key: 'b' });
      const swap = { type: 'swap', key: 'b', packed: own.pack(3) };
      expect(entry).toMatchObject(unreadable);
      expect(await own.one({ ...swap, version: undefined })).toBe(false);
      expect(await own.one({ ...swap, version })).toBe(true);
      expect([await own.get('a'), await own.get('b')]).toEqual([2, 3]);
    });
  });

  describe('leases', () => {
    leaseSuite(() => server);

    it('cost one MGET while every lookup hits, and are still taken on a miss', async () => {
      const namespace = uniqueName();
      const cache = openCache(server.url, namespace);
      await openCache(server.url, namespace).mset([...'abc'].map((key) => ({ key, value: key })));
      const wrapAll = (keys) =>
        Promise.all([...keys].map((key) => cache.wrap(key, () => 'loaded')));
      await wrapAll('a');
      await server.command('CONFIG', 'RESETSTAT');
      expect(await wrapAll('bc')).toEqual(['b', 'c']);
      const statistics = await server.command('INFO', 'commandstats');
      expect(statistics).toContain('cmdstat_mget:calls=1,');
      expect(statistics).not.toContain('eval');
      expect([await wrapAll('x'), await open({ namespace }).get('x')]).toEqual([
        ['loaded'],
        'loaded',
      ]);
    });
  });

  describe('messages', () => {
    it('name the changes of a whole batch at once', async () => {
      const own = open({ namespace: `é${uniqueName()}` });
      const heard = listen(own.tier.bus);
      await heard.is('up');
      await own.acquire('c', '~t');
      await own.acquire('c', '~waiter');
      await own.one({ type: 'set', key: 'quiet', packed: own.pack(1), skipPublish: true });
      await own.commit('lost', 't', 1);
      await own.tier.apply([
        { type: 'set', key: 'a', packed: own.pack('secret') },
        { type: 'delete', key: 'b' },
        { type: 'release', key: 'c', token: '~t', guard: '~t', life: 1000, openFor: 0 },
      ]);
      await until(() => heard.texts.length > 1);
      expect(heard.texts).toEqual([
        `${messageHead(own.origin)},"keys":["a","b"]}`,
        `${messageHead(own.origin)},"keys":[],"released":["c"]}`,
      ]);
    });

    it('stay within their namespace and database, and can be turned off', async () => {
      const namespace = uniqueName();
      const own = open({ namespace });
      const heard = listen(own.tier.bus);
      await heard.is('up');
      const silent = open({ namespace }, { broadcast: false });
      await open().set('other namespace', 1);
      await openTier(`${server.url}/1`, { namespace }).set('other database', 1);
      await silent.set('silent', 1);
      await collect(silent.tier.clear());
      await own.set('own', 1);
      await until(() => heard.texts.length > 0);
      expect(heard.notices()).toMatchObject([{ keys: ['own'] }]);
    });
  });

  describe('clear', () => {
    it('takes glob characters literally', async () => {
      const tiers = ['ab', 'a*', 'a?', '[a]b', 'a\\b'].map((namespace) => open({ namespace }));
      for (const each of tiers) await each.set('k', 1);
      for (const each of tiers.slice(1)) {
        await collect(each.tier.clear());
        expect([await each.get('k'), await tiers[0].get('k')]).toEqual([undefined, 1]);
      }
    });

    it('stops a load that began earlier, at whichever step it tries to store', async () => {
      const own = open();
      const keys = Array.from({ length: 3000 }, (_, at) => `k${at}`);
      await Promise.all(keys.map((key) => own.acquire(key, 't')));
      const waiting = [...keys];
      for await (const step of own.tier.clear()) {
        expect(step.length).toBeLessThan(1500);
        await Promise.all(waiting.splice(0, 100).map((key) => own.commit(key, 't', 'old')));
      }
      await Promise.all(waiting.map((key) => own.commit(key, 't', 'old')));
      expect(await server.command('KEYS', nameOf(own, '*'))).toEqual([]);
    });

    it('is refused for bare keys, as is a pattern', async () => {
      const own = openTier(`${server.url}/2`, { namespace: '' });
      await own.set('k', 1);
      expect(() => own.tier.clear()).toThrow(/ownsDatabase/);
      expect(() => own.tier.deleteMatching(parsePattern('k*'))).toThrow(/ownsDatabase/);
      await expect(own.store.clear()).rejects.toMatchObject({ code: 'TIER_UNSUPPORTED' });
      expect(await collect(own.tier.keys(parsePattern('*')))).toEqual(['k']);
    });

    it('empties a database that the store owns, but for rate limits', async () => {
      const own = openTier(`${server.url}/3`, { namespace: '', ownsDatabase: true });
      const limits = [`${LIMIT_PREFIX}a`, `other::${LIMIT_PREFIX}a`];
      for (const key of ['a', 'a::b', ...limits]) await own.set(key, 1);
      await collect(own.tier.clear());
      const client = await own.store.store.getClient();
      expect((await client.keys('*')).sort()).toEqual(limits);
    });
  });
});
