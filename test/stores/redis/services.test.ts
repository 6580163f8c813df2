// No service is contacted: a loopback proxy in front of a real Redis imitates each one.
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { createRateLimiter } from '../../../src/index.js';
import { redisBus } from '../../../src/stores/redis/index.js';
import { abilitiesOf } from '../../../src/tier/abilities.js';
import { until } from '../../support/async.js';
import { makeCertificates } from '../../support/servers/certificates.js';
import {
  inScripts,
  outright,
  sharded,
  startRedisProxy,
} from '../../support/servers/redis-proxy.js';
import { freePort, startRedis, startRedisCluster } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { cacheSuite } from './cache-suite.js';
import { listen, openCache, openStore, openTier, owned, uniqueName } from './harness.js';
import { tierSuite } from './tier-suite.js';

function skipAhead(ms) {
  const realNow = performance.now.bind(performance);
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => realNow() + ms);
  onTestFinished(() => clock.mockRestore());
}

describeWith(['redis-server', 'openssl'], 'redisStore on a managed service', () => {
  let server;
  let oneNode;
  beforeAll(async () => {
    [server, oneNode] = await Promise.all([startRedis(), startRedisCluster({ primaries: 1 })]);
  });
  afterAll(() => Promise.all([server.stop(), oneNode.stop()]));
  const behind = (...refuse) => owned(startRedisProxy(server.port, { refuse }));

  describe.each([
    ['one endpoint in front of shards', () => server, [sharded]],
    ['that refuses PUBLISH in scripts', () => server, [inScripts('PUBLISH')]],
    ['that refuses TIME in scripts', () => server, [inScripts('TIME')]],
    [
      'a serverless cluster that refuses both, and INFO',
      () => oneNode.nodes[0],
      [inScripts('PUBLISH'), inScripts('TIME'), outright('INFO', 'CONFIG')],
    ],
  ])('%s', (_, real, refuse) => {
    let proxy;
    beforeAll(async () => {
      proxy = await startRedisProxy(real().port, { refuse });
    });
    afterAll(() => proxy.stop());
    tierSuite(() => proxy.url);
    cacheSuite(() => proxy.url);

    it('holds limits on many keys from the very first calls', async () => {
      const namespace = uniqueName();
      const limiters = [0, 1].map(() => {
        const store = openStore(proxy.url, { namespace });
        return createRateLimiter({ name: 'a', store, limit: 10, window: '1m', storeTimeout: 5000 });
      });
      const calls = Array.from({ length: 90 }, (_, at) => limiters[at % 2].consume(`k${at % 3}`));
      expect((await Promise.all(calls)).filter(({ allowed }) => allowed)).toHaveLength(30);
    });

    it("gives scripts the server's clock, and leaves no key behind", async () => {
      const store = openStore(proxy.url);
      const { scripts } = abilitiesOf(store);
      const before = Date.now();
      const source = 'return {serverTime(), #KEYS}';
      const [now, keys] = await scripts.evaluate(source, [scripts.fullKey('k')], []);
      expect(now).toBeGreaterThanOrEqual(before - 1);
      expect(now).toBeLessThanOrEqual(Date.now() + 1);
      expect([keys, await real().command('KEYS', `${store.namespace}*`)]).toEqual([1, []]);
    });
  });

  it.each([
    [[inScripts('SETRANGE')], /refuses SETRANGE,/],
    [[outright('SCAN')], /refuses SCAN,/],
    [[outright('EVAL', 'EVALSHA')], /refuses scripts \(EVAL/],
    [[inScripts('TIME'), inScripts('PTTL')], /refuses PTTL and TIME/],
    [[inScripts('PUBLISH'), outright('PUBLISH')], /refuses PUBLISH,/],
  ])(
    'is not ready if a command that it needs is refused, and names it (%#)',
    async (refuse, message) => {
      const cache = openCache((await behind(...refuse)).url);
      cache.on('error', () => {});
      await expect(cache.ready()).rejects.toThrow(message);
    },
  );

  it('is not ready if it cannot subscribe', async () => {
    const cache = openCache((await behind(outright('SUBSCRIBE'))).url);
    cache.on('error', () => {});
    await expect(cache.ready()).rejects.toThrow(/SUBSCRIBE/);
  });

  it('finds all this out without a message to any other process', async () => {
    const namespace = uniqueName();
    const heard = listen(openTier(server.url, { namespace }).tier.bus);
    await heard.is('up');
    await openTier(server.url, { namespace }).get('k');
    await server.command('PUBLISH', `tierkeep:0:${namespace}`, 'last');
    await until(() => heard.texts.includes('last'));
    expect(heard.texts).toEqual(['last']);
  });

  it('publishes nothing through the store beside a separate bus', async () => {
    const [own, bus] = [await owned(startRedis()), redisBus(server.url)];
    const cache = openCache(own.url, 'shop', { bus });
    await cache.ready();
    await cache.wrap('a', () => 1);
    await cache.set('b', 1, { tags: ['t'] });
    await cache.invalidateTags(['t']);
    await cache.clear();
    expect(await own.command('INFO', 'commandstats')).not.toContain('cmdstat_publish');
  });

  it('sends the name of the host to an endpoint that routes by SNI', async () => {
    const { ca, key, certificate: cert } = await makeCertificates();
    const tls = { key, cert, servername: 'localhost' };
    const { url, port } = await owned(startRedisProxy(server.port, { tls }));
    for (const target of [
      { url, socket: { ca, family: 4 } },
      { host: 'localhost', port, family: 4, tls: { ca } },
    ]) {
      const cache = openCache(target);
      await cache.ready();
      expect(cache.health()).toMatchObject({ status: 'up', bus: { state: 'up' } });
    }
  });

  it('follows a failover behind one host name', async () => {
    const [old, promoted] = await Promise.all([owned(startRedis()), owned(startRedis())]);
    const proxy = await owned(startRedisProxy(old.port));
    const own = openTier(proxy.url, { namespace: 'shop' });
    await own.set('k', 1);
    await old.command('REPLICAOF', '127.0.0.1', await freePort());
    proxy.targetPort = promoted.port;
    skipAhead(5000);
    expect(await own.set('k', 2)).toMatchObject({ code: 'TIER_REFUSED' });
    expect(await own.set('k', 3)).toBe(true);
    expect(await promoted.command('EXISTS', 'shop::k')).toBe(1);
  });

  it('follows it for a rate limiter that has the store to itself', async () => {
    const [old, promoted] = await Promise.all([owned(startRedis()), owned(startRedis())]);
    const proxy = await owned(startRedisProxy(old.port));
    const store = openStore(proxy.url);
    const limiter = createRateLimiter({ name: 'a', store, limit: 1000, window: '1m' });
    limiter.on('error', () => {});
    await until(async () => !(await limiter.consume('k')).degraded);
    await old.command('REPLICAOF', '127.0.0.1', await freePort());
    proxy.targetPort = promoted.port;
    skipAhead(5000);
    await until(async () => (await limiter.consume('k')) && (await promoted.command('DBSIZE')) > 0);
    expect(await promoted.command('KEYS', '*')).toEqual([expect.stringContaining(':limit:')]);
  });

  it.each([
    ['volatile-lru', '50mb', [expect.stringMatching(/volatile-lru.*allkeys-lru/)]],
    ['volatile-lru', '0', []],
    ['allkeys-lru', '50mb', []],
  ])('judges the eviction policy %s with maxmemory %s', async (policy, size, warnings) => {
    const args = ['--maxmemory', size, '--maxmemory-policy', policy];
    const cache = openCache((await owned(startRedis({ args }))).url);
    await cache.ready();
    expect(cache.health().tiers[1].warnings ?? []).toEqual(warnings);
  });

  describe('with credentials that rotate', () => {
    const addUser = (name) => server.addUser(name, ['~*', '&*', '+@all']);
    function rotating(username) {
      const listeners = new Set();
      const provider = {
        type: 'streaming-credentials-provider',
        onReAuthenticationError: vi.fn(),
        async subscribe(listener) {
          listeners.add(listener);
          return [
            { username, password: 'password' },
            { dispose: () => listeners.delete(listener) },
          ];
        },
      };
      return { listeners, provider };
    }

    it('logs the subscription in again, and keeps the memory tier', async () => {
      const [first, second] = [uniqueName(), uniqueName()];
      await Promise.all([addUser(first), addUser(second)]);
      const { listeners, provider } = rotating(first);
      const cache = openCache({ url: server.url, credentialsProvider: provider });
      const gaps = vi.fn();
      cache.on('busDown', gaps);
      await cache.ready();
      await cache.set('k', 1);

      for (const each of listeners) each.onNext({ username: second, password: 'password' });
      await until(async () => !(await server.command('CLIENT', 'LIST')).includes(`user=${first}`));
      expect(await server.command('CLIENT', 'KILL', 'USER', first)).toBe(0);
      expect([cache.getSync('k'), gaps.mock.calls]).toEqual([1, []]);
      expect(provider.onReAuthenticationError).not.toHaveBeenCalled();
    });

    it('lets go of the provider when a connection breaks', async () => {
      const name = uniqueName();
      await addUser(name);
      const { listeners, provider } = rotating(name);
      await openTier({ url: server.url, credentialsProvider: provider }).get('k');
      expect(listeners.size).toBe(1);
      await server.command('CLIENT', 'KILL', 'USER', name);
      await until(() => listeners.size === 0);
    });

    it('still subscribes on a server without RESP3', async () => {
      const name = uniqueName();
      await addUser(name);
      const { url } = await behind(outright('HELLO'));
      const own = openTier({ url, credentialsProvider: rotating(name).provider });
      const heard = listen(own.tier.bus);
      await heard.is('up');
      expect(heard.states).toEqual(['up']);
    });
  });
});
