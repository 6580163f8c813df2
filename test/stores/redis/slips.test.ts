import { AsyncLocalStorage } from 'node:async_hooks';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { createRateLimiter, memoryStore } from '../../../src/index.js';
import { redisBus, redisStore } from '../../../src/stores/redis/index.js';
import { until } from '../../support/async.js';
import { keysUpTo } from '../../support/fake-fleet.js';
import { freePort, startRedis, startRedisTls } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { openCache, openLink, openStore, owned, uniqueName } from './harness.js';

describe.each([redisStore, redisBus])('a URL for %o', (open) => {
  it.each([
    ['redis://127.0.0.1?database=2', '"database" that would have no effect'],
    ['redis://127.0.0.1?ssl=true', '"ssl" that would have no effect'],
    ['redis://127.0.0.1/1?db=2', 'two values for db'],
    ['redis://127.0.0.1?db=two', 'db is not a number'],
    ['redis://127.0.0.1?db=', 'db is not a number'],
    ['redis://127.0.0.1/0x2', "not a database's number"],
    ['redis://127.0.0.1#2', 'has a # part'],
    ['redis://user:123?hunter2@127.0.0.1', 'has a parameter that'],
  ])('is refused if a part of it would go unused: %s', (url, problem) => {
    for (const target of [url, { url }, { rootNodes: [{ url }] }]) {
      expect(() => open(target)).toThrow(problem);
      expect(() => open(target)).not.toThrow('hunter2');
    }
  });
});

describeWith('redis-server', 'redisStore', () => {
  let server;
  beforeAll(async () => {
    server = await startRedis({ password: 'secret' });
  });
  afterAll(() => server.stop());

  it("reads a URL's query as ioredis does", async () => {
    const query = 'db=2&password=secret&connectionName=shop&family=4';
    await openCache(`redis://127.0.0.1:${server.port}?${query}`).set('k', 1);
    expect(await server.command('INFO', 'keyspace')).toMatch(/^# Keyspace\s+db2:keys=1/);
    expect(await server.command('CLIENT', 'LIST')).toContain('name=shop');
  });

  it('puts an option beside the URL before its query', async () => {
    await server.command('ACL', 'SETUSER', 'ann', 'on', '>own', '~*', '+@all');
    const url = `redis://127.0.0.1:${server.port}?db=4&password=own`;
    await openStore({ url, username: 'ann', db: 5 }).set('k', 1);
    expect(await server.command('CLIENT', 'LIST')).toMatch(/ db=5 .* user=ann/);
  });

  it('keeps long keys and keys cut inside an emoji apart, in every process', async () => {
    const namespace = uniqueName();
    const [writer, reader] = [0, 1].map(() => openCache(server.url, namespace));
    const long = 'p'.repeat(100_000);
    const keys = [`${long}a`, `${long}b`, 'cut \ud83d', 'cut \ud83e', 'cut \ufffd'];
    await Promise.all(keys.map((key, at) => writer.wrap(key, () => at, { tags: keysUpTo(150) })));
    expect(await reader.mget(keys)).toEqual([0, 1, 2, 3, 4]);
    await writer.mdel([keys[0], keys[2]]);
    await until(() => reader.getSync(keys[2]) === undefined);
    expect(await reader.mget(keys)).toEqual([undefined, 1, undefined, 3, 4]);
  });

  it('says that a server has no TLS, or may need it', async () => {
    const plain = openCache(server.url.replace('redis:', 'rediss:')).on('error', () => {});
    await expect(plain.ready()).rejects.toThrow('does not speak TLS. Use redis://');
    const { url } = await owned(startRedisTls());
    const secure = openCache(url.replace('rediss:', 'redis:')).on('error', () => {});
    await expect(secure.ready()).rejects.toThrow('use rediss://');
  });

  it('lets a limiter say that it refuses because Redis is down', async () => {
    const store = openStore(`redis://127.0.0.1:${await freePort()}`);
    const limiter = createRateLimiter({
      name: 'n',
      store,
      limit: 9,
      window: '1m',
      onStoreError: 'deny',
    });
    limiter.on('error', () => {});
    await expect(limiter.acquire('k', { maxWait: 0 })).rejects.toThrow('store is down');
    await limiter.disconnect();
  });

  it('does its background work outside the context of the request that started it', async () => {
    const request = new AsyncLocalStorage();
    const link = await openLink(server.port);
    const namespace = uniqueName();
    const contexts = new Map();
    const stores = [
      memoryStore({ sweepInterval: 50 }),
      openStore({ url: link.url, password: 'secret' }, { namespace }),
    ];
    const cache = await request.run('first', async () => {
      const own = openCache(link.url, namespace, { stores });
      for (const name of ['invalidated', 'busDown', 'busUp', 'tierUp', 'expire']) {
        own.on(name, () => contexts.set(name, request.getStore()));
      }
      await own.on('error', () => {}).set('brief', 1, 1);
      return own;
    });
    await openCache(server.url, namespace).del('k');
    await until(() => contexts.has('invalidated') && contexts.has('expire'), 20_000);
    link.cut();
    await request.run('second', () =>
      until(async () => (await cache.del('k')) && cache.health().tiers[1].state === 'down'),
    );
    await link.restore();
    await until(() => contexts.size === 5);
    expect([...contexts].filter(([, context]) => context !== undefined)).toEqual([]);
  });
});
