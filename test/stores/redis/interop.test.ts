import { createCache as createCacheManager } from 'cache-manager';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { createCache } from '../../../src/index.js';
import { createKeyv } from '../../support/keyv.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { cacheSuite } from './cache-suite.js';
import { openCache, openStore, uniqueName } from './harness.js';

const JSON_VALUES = [0, '', false, ':x', '::x', 'é😀', { a: [1, null, ':b'] }, Buffer.from('hi')];

describeWith('redis-server', 'a cache on redisStore', () => {
  let server;
  beforeAll(async () => {
    server = await startRedis();
  });
  afterAll(() => server.stop());

  describe('beside others of its kind', () => cacheSuite(() => server.url));

  it.each(['shop', ''])("writes createKeyv's keys and bytes in %j", async (namespace) => {
    const keyv = createKeyv(server.url, { namespace: namespace || undefined });
    onTestFinished(() => keyv.disconnect());
    const cache = openCache(server.url, namespace);
    const bytesOf = (key) => server.command('GET', namespace ? `${namespace}::${key}` : key);
    for (const [at, value] of JSON_VALUES.entries()) {
      await keyv.set(`theirs${at}`, value);
      await cache.set(`ours${at}`, value);
      await cache.stores[1].set(`direct${at}`, value);
      const expected = await bytesOf(`theirs${at}`);
      expect([await bytesOf(`ours${at}`), await bytesOf(`direct${at}`)]).toEqual([
        expected,
        expected,
      ]);
      expect([await cache.get(`theirs${at}`), await keyv.get(`ours${at}`)]).toEqual([value, value]);
    }
  });

  it('shares entries and their expiry with cache-manager, both ways', async () => {
    const namespace = uniqueName();
    const { createKeyv: createKeyv5 } = await import('@keyv/redis');
    const theirs = createCacheManager({ stores: [createKeyv5(server.url, { namespace })] });
    onTestFinished(() => theirs.disconnect());
    const ours = openCache(server.url, namespace);
    await theirs.wrap('a', () => ({ by: 'them' }), 60_000);
    await ours.wrap('b', () => ({ by: 'us' }), { ttl: 60_000, tags: ['t'] });
    expect(await ours.wrap('a', () => 'loaded')).toEqual({ by: 'them' });
    expect(await theirs.wrap('b', () => 'loaded')).toEqual({ by: 'us' });
    for (const key of ['a', 'b']) expect(await ours.ttl(key)).toBe(await theirs.ttl(key));
  });

  it('gives a value the same types from Redis as from memory', async () => {
    const namespace = uniqueName();
    const value = {
      date: new Date(5),
      big: 10n ** 30n,
      bytes: [Buffer.from([0, 255]), new Float64Array([1.5])],
      map: new Map([[{ key: 1 }, new Set([Number.NaN, undefined])]]),
      nested: { missing: undefined },
      ':name': ':text',
      lone: '\ud800',
      proto: JSON.parse('{"__proto__":{"own":true}}'),
    };
    await openCache(server.url, namespace).set('k', value);
    const read = await openCache(server.url, namespace).get('k');
    expect(read).toStrictEqual(value);
    expect(Object.hasOwn(read.proto, '__proto__')).toBe(true);
  });

  it("revives registered classes, and applies the store's ttl", async () => {
    class Money {
      cents = 5;
    }
    const store = openStore(server.url, { classes: [Money], ttl: '1m' });
    const cache = createCache({ stores: [store], storeTimeout: 5000 });
    onTestFinished(() => cache.disconnect());
    await cache.set('k', new Money());
    expect(await cache.get('k')).toStrictEqual(new Money());
    expect(await server.command('PTTL', `${store.namespace}::k`)).toBeGreaterThan(30_000);
  });

  it('sends the reads of one tick together', async () => {
    const cache = openCache(server.url);
    await cache.ready();
    await server.command('CONFIG', 'RESETSTAT');
    await Promise.all(Array.from({ length: 64 }, (_, at) => cache.get(`k${at}`)));
    expect(await server.command('INFO', 'commandstats')).toContain('cmdstat_mget:calls=1,');
  });
});
