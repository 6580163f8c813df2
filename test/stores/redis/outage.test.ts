import { afterAll, beforeAll, expect, it, vi } from 'vitest';
import { runScript, until } from '../../support/async.js';
import { freePort, startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { openCache, openLink, owned, uniqueName } from './harness.js';

const DEFAULT_TIMEOUT = { storeTimeout: 500 };

describeWith('redis-server', 'a cache whose Redis fails', () => {
  let server;
  beforeAll(async () => {
    server = await startRedis();
  });
  afterAll(() => server.stop());

  /** Loads new keys until the breaker opens. Each call must be answered. */
  const serveUntilDown = (cache) =>
    until(async () => {
      const answer = await cache.wrap(uniqueName(), () => 'loaded').catch((error) => error);
      if (answer !== 'loaded') return answer;
      return cache.health().tiers[1].state === 'down';
    }).then((result) => expect(result).toBe(true));

  const isUp = (cache) => {
    const { status, bus, tiers } = cache.health();
    return status === 'up' && bus.state === 'up' && tiers[1].pendingRepairs === 0;
  };

  it('applies its repairs when it disconnects before a probe has found Redis back', async () => {
    const namespace = uniqueName();
    const link = await openLink(server.port);
    const cache = openCache(link.url, namespace);
    await cache.set('k', 'old');
    link.cut();
    await serveUntilDown(cache);
    await cache.del('k');
    await link.restore();
    // An attempt to connect that was refused just before has ended by the time this is answered.
    await server.command('PING');
    await cache.disconnect();
    expect(await server.command('EXISTS', `${namespace}::k`)).toBe(0);
  });

  it.each(['cut', 'freeze', 'blackhole'])('serves through a %s, and repairs', async (fault) => {
    const namespace = uniqueName();
    const link = await openLink(server.port);
    const cache = openCache(link.url, namespace, DEFAULT_TIMEOUT);
    const other = openCache(server.url, namespace);
    await other.mset(['deleted', 'replaced', 'theirs'].map((key) => ({ key, value: 'old' })));
    await until(() => cache.get('theirs'));

    link[fault]();
    await cache.set('replaced', 'abandoned');
    await serveUntilDown(cache);
    await cache.del('deleted');
    await cache.set('replaced', 'new');
    await cache.wrap('loaded', () => 'during the outage');
    await other.mset(['loaded', 'theirs'].map((key) => ({ key, value: 'newer' })));

    await link.restore();
    await until(async () => isUp(cache) && (await cache.get('theirs')) === 'newer');
    for (const each of [cache, openCache(server.url, namespace)]) {
      expect(await each.get('deleted')).toBeUndefined();
      expect([undefined, 'new']).toContain(await each.get('replaced'));
      await until(async () => (await each.get('loaded')) === 'newer');
    }
  });

  it.each(['cut', 'freeze', 'blackhole'])('starts during a %s, and joins later', async (fault) => {
    const namespace = uniqueName();
    const link = await openLink(server.port);
    link[fault]();
    const cache = openCache(link.url, namespace, DEFAULT_TIMEOUT);
    await serveUntilDown(cache);
    await link.restore();
    await until(() => isUp(cache));
    await cache.set('k', 1);
    expect(await server.command('EXISTS', `${namespace}::k`)).toBe(1);
    await until(() => link.connections === 2);
  });

  it('survives a kill, and uses the server again once it restarts empty', async () => {
    const mortal = await owned(startRedis());
    const cache = openCache(mortal.url, 'shop');
    await cache.set('k', 1);
    await mortal.kill();
    await serveUntilDown(cache);
    expect(await cache.get('k')).toBe(1);
    await mortal.restart();
    await until(() => isUp(cache));
    expect(await cache.wrap('k', () => 2)).toBe(2);
    expect(await mortal.command('GET', 'shop::k')).toBe('{"value":2}');
  });

  it.each([
    ['out of memory', async () => ['CONFIG', 'SET', 'maxmemory', 1]],
    ['read-only', async () => ['REPLICAOF', '127.0.0.1', await freePort()]],
  ])('is served hits by a server that is %s, between misses', async (_, spoil) => {
    const own = await owned(startRedis());
    const cache = openCache(own.url, 'shop');
    await own.command('MSET', 'shop::hit', '{"value":1}', 'shop::stale', '{"value":1}');
    await own.command(...(await spoil()));
    for (let miss = 0; miss < 5; miss++) expect(await cache.wrap(miss, () => 2)).toBe(2);
    expect(await cache.wrap('hit', () => 2)).toBe(1);
    await cache.set('stale', 2);
    await cache.stores[0].clear();
    expect(await cache.get('stale')).not.toBe(1);
  });

  it('serves with a wrong password, which ready() names', async () => {
    const locked = await owned(startRedis({ password: 'right' }));
    const cache = openCache(`redis://:wrong@127.0.0.1:${locked.port}`);
    await expect(cache.ready()).rejects.toThrow(/WRONGPASS/);
    await serveUntilDown(cache);
  });

  it.each([
    ['SET', 'oops'],
    ['LPUSH', 'item'],
  ])('reports a corrupt entry (%s), and loads over it', async (command, text) => {
    const namespace = uniqueName();
    const cache = openCache(server.url, namespace);
    const errors = vi.fn();
    cache.on('error', ({ error, key }) => errors(error.code, key));
    await server.command(command, `${namespace}::bad`, text);
    await server.command('SET', `${namespace}::good`, '{"value":1}');
    expect(await cache.mget(['bad', 'good'])).toEqual([undefined, 1]);
    expect(errors.mock.calls).toEqual([['UNREADABLE_ENTRY', 'bad']]);
    expect(await cache.wrap('bad', () => 2)).toBe(2);
    expect(await server.command('GET', `${namespace}::bad`)).toBe('{"value":2}');
  });

  it.each(['cut', 'freeze'])('drops its copies after a %s of the subscription', async (fault) => {
    const namespace = uniqueName();
    const link = await openLink(server.port);
    const cache = openCache(link.url, namespace, DEFAULT_TIMEOUT);
    await cache.ready();
    await cache.set('k', 'old');
    link.subscribers[fault]();
    await openCache(server.url, namespace).set('k', 'new');
    await until(() => cache.health().bus.state === 'down');
    expect(await cache.get('k')).toBe('old');
    await link.restore();
    await until(() => cache.health().bus.state === 'up');
    expect(await cache.get('k')).toBe('new');
  });

  it.each(['slow', 'cut', 'freeze'])('lets a silent process exit during a %s', async (fault) => {
    const link = await openLink(server.port);
    link[fault](1);
    const node = { host: '127.0.0.1', port: link.port };
    const targets = [
      link.url,
      { rootNodes: [{ socket: node }] },
      { name: 'a', sentinelRootNodes: [node] },
    ];
    const result = await runScript(new URL('./exit.ts', import.meta.url), [
      JSON.stringify(targets),
    ]);
    expect(result).toEqual({ code: 0, signal: null, stdout: '', stderr: '' });
  });
});
