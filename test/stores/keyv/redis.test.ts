import { afterAll, beforeAll, beforeEach, expect, it, onTestFinished, vi } from 'vitest';
import { createCache } from '../../../src/index.js';
import { LIMIT_PREFIX } from '../../../src/tier/keys.js';
import { prefixPattern } from '../../../src/tier/pattern.js';
import { runScript, settle, until } from '../../support/async.js';
import { createKeyv, Keyv, KeyvRedis } from '../../support/keyv.js';
import { startLink } from '../../support/link.js';
import { freePort, startRedis, startRedisCluster } from '../../support/servers.js';
import { collect, openTier } from '../../support/store-contract-tier.js';
import { describeWith } from '../../support/suites.js';

const EVERYTHING = prefixPattern('');

describeWith('redis-server', 'a tier on @keyv/redis', () => {
  let server;
  beforeAll(async () => {
    server = await startRedis();
  });
  beforeEach(() => server.command('FLUSHALL'));
  afterAll(() => server.stop());

  const open = (namespace) => openTier(createKeyv(server.url, { namespace }));

  it.each(['a*', 'a?', '[ab]', 'a\\'])('lists and clears the namespace %s alone', async (name) => {
    const [mine, ...others] = [name, 'a', 'ab'].map(open);
    await mine.fill(['mine', `${LIMIT_PREFIX}l`]);
    await Promise.all(others.map(({ fill }) => fill(['k'])));
    expect(await collect(mine.tier.keys(EVERYTHING))).toEqual(['mine']);
    await mine.clear();
    expect(await mine.values('mine', `${LIMIT_PREFIX}l`)).toEqual([undefined, `${LIMIT_PREFIX}l`]);
    for (const { values } of others) expect(await values('k')).toEqual(['k']);
  });

  it('without a namespace, clears its keys that hold the separator and owns nothing', async () => {
    const [bare, named] = [undefined, 'ns'].map(open);
    await named.tier.apply([named.set('k', 'theirs')]);
    await bare.fill(['ns::k']);
    expect(await collect(bare.tier.keys(EVERYTHING))).toEqual(['ns::k']);
    await bare.clear();
    expect([await bare.values('ns::k'), await named.values('k')]).toEqual([
      [undefined],
      ['theirs'],
    ]);
    expect([bare.tier.ownsData, named.tier.ownsData]).toEqual([false, true]);
  });

  it('lists keys under the prefixes of both the Keyv and the adapter', async () => {
    const { tier, fill } = openTier(new Keyv({ store: new KeyvRedis(server.url), namespace: 'n' }));
    const keys = Array.from({ length: 2500 }, (_, at) => `n:${at}`);
    await fill(keys);
    expect(new Set(await collect(tier.keys(EVERYTHING)))).toEqual(new Set(keys));
  });

  it.each([[['a']], [['a', 'b']]])('sees that a full server refused %j', async (keys) => {
    const { fill, values } = open('ns');
    await server.command('CONFIG', 'SET', 'maxmemory', '1');
    onTestFinished(() => server.command('CONFIG', 'SET', 'maxmemory', '0'));
    expect(await fill(keys)).toMatchObject(keys.map(() => ({ code: 'TIER_FAILED' })));
    expect(await values(...keys)).toEqual(keys.map(() => undefined));
  });

  it('fails alone a key that holds another type', async () => {
    await server.command('LPUSH', 'ns::list', 'x');
    expect(await open('ns').values('list')).toEqual(['UNREADABLE_ENTRY']);
  });

  it('fails a ping with the cause while Redis is down, and passes once it is back', async () => {
    await server.kill();
    const { tier } = open('ns');
    await expect(tier.ping()).rejects.toThrow(/ECONNREFUSED/);
    await expect(tier.ping()).rejects.toThrow(/ECONNREFUSED/);
    await server.restart();
    await until(() => tier.ping().then(() => true));
  });

  it('merges calls into batches that hold each key once', async () => {
    const keyv = createKeyv(server.url, { namespace: 'ns' });
    const { tier, set, del } = openTier(keyv);
    const getMany = vi.spyOn(keyv.store, 'getMany');
    await server.command('CONFIG', 'RESETSTAT');
    await tier.apply([set('a', [1]), set('b', [2]), set('a', [3]), del('c'), del('d')]);
    const read = await tier.read(['a', 'b', 'a', 'absent']);
    expect(read.map((entry) => entry?.value)).toEqual([[3], [2], [3], undefined]);
    expect(read[0].value).not.toBe(read[2].value);
    expect(getMany.mock.calls).toEqual([[['a', 'b', 'absent']]]);
    expect(await server.command('INFO', 'commandstats')).toMatch(/cmdstat_set:calls=2,/);
    expect([tier.maxBatch, tier.maxReadBatch]).toEqual([500, 500]);
  });

  it('batches sets under a key prefix too', async () => {
    const keyv = new Keyv({ store: new KeyvRedis(server.url), namespace: 'n' });
    const { tier, fill } = openTier(keyv);
    const setMany = vi.spyOn(keyv.store, 'setMany');
    await tier.ping();
    await fill(['a', 'b']);
    expect(setMany).toHaveBeenCalledOnce();
    expect([await keyv.get('a'), await keyv.get('b')]).toEqual(['a', 'b']);
  });

  it("does not batch past the methods of an adapter's subclass", async () => {
    class Reversing extends KeyvRedis {
      set = (key, text, ttl) => super.set(key, [...text].reverse().join(''), ttl);
      async get(key) {
        return [...(await super.get(key))].reverse().join('');
      }
    }
    const { tier, fill, values } = openTier(new Keyv({ store: new Reversing(server.url) }));
    await fill(['a', 'b']);
    expect(await values('a', 'b')).toEqual(['a', 'b']);
    expect([tier.maxBatch, tier.maxReadBatch]).toEqual([1, 1]);
  });

  it.each(['reads', 'writes'])(
    'stops batching %s on a server that keeps slots apart',
    async (first) => {
      const port = String(await freePort());
      const node = await startRedis({ args: ['--cluster-enabled', 'yes', '--cluster-port', port] });
      onTestFinished(() => node.stop());
      await node.command('CLUSTER', 'ADDSLOTSRANGE', 0, 16_383);
      await until(async () => (await node.command('CLUSTER', 'INFO')).includes('state:ok'), 30_000);
      const { tier, fill, values } = openTier(createKeyv(node.url));
      if (first === 'reads') expect(await values('a', 'b')).toEqual([undefined, undefined]);
      expect(await fill(['a', 'b'])).toEqual([true, true]);
      expect(await values('a', 'b')).toEqual(['a', 'b']);
      expect([tier.maxBatch, tier.maxReadBatch]).toEqual([1, 1]);
    },
  );

  it('shows progress while a long reply arrives, and none for other connections', async () => {
    const link = await startLink(server.port);
    onTestFinished(() => link.stop());
    const { tier, set } = openTier(createKeyv(`redis://127.0.0.1:${link.port}`));
    await tier.apply([set('k', 'x'.repeat(200_000))]);
    expect(tier.showsBytes).toBe(true);
    const before = tier.progress();
    await server.command('PING');
    expect(tier.progress()).toBe(before);

    link.shape({ bytesPerSecond: 20_000 });
    const answered = vi.fn();
    const reading = tier.read(['k']).then(answered);
    await until(() => tier.progress() !== before);
    expect(answered).not.toHaveBeenCalled();
    link.shape({ bytesPerSecond: Infinity });
    await reading;
  });

  it('waits for a value that takes longer to arrive than storeTimeout', async () => {
    const link = await startLink(server.port);
    const cache = createCache({ stores: [createKeyv(`redis://127.0.0.1:${link.port}`)] });
    onTestFinished(() => cache.disconnect().then(() => link.stop()));
    await cache.ready();
    await cache.set('k', 'x'.repeat(1_000_000));
    link.shape({ bytesPerSecond: 700_000 });
    expect(await cache.get('k')).toHaveLength(1_000_000);
  });

  it("lets the application's own commands end when the cache disconnects", async () => {
    const keyv = createKeyv(server.url);
    const cache = createCache({ stores: [keyv] });
    await cache.set('k', 1);
    const client = await keyv.store.getClient();
    const commands = Promise.all(Array.from({ length: 5000 }, () => client.incr('own')));
    await Promise.all([cache.get('k'), cache.disconnect(), commands]);
    expect(await server.command('GET', 'own')).toBe('5000');
    expect(client.isOpen).toBe(false);
  });

  it('does not reconnect to retry the batches that a forced close has ended', async () => {
    const keyv = createKeyv(server.url);
    const { tier, fill, values } = openTier(keyv);
    await tier.ping();
    server.freeze();
    onTestFinished(() => server.thaw());
    const calls = Promise.allSettled([fill(['a', 'b']), values('a', 'b')]);
    await settle();
    await tier.close(true);
    await calls;
    expect(keyv.store.client.isOpen).toBe(false);
  });

  it('lets the process end although Redis is frozen', async () => {
    onTestFinished(() => server.thaw());
    const args = ['redis', server.url, String(server.pid)];
    const result = await runScript(new URL('exit.ts', import.meta.url), args);
    expect(result).toMatchObject({ code: 0, stdout: 'closed\n', stderr: '' });
  }, 30_000);

  it.each(['frozen', 'down'])(
    'lets it end if only the store is closed, %s',
    async (state) => {
      onTestFinished(() => (state === 'down' ? server.restart() : server.thaw()));
      await (state === 'down' ? server.kill() : server.freeze());
      const result = await runScript(new URL('exit-by-store.ts', import.meta.url), [server.url]);
      expect(result).toMatchObject({ code: 0, stdout: 'closed\n', stderr: '' });
    },
    30_000,
  );

  it('uses a store that was disconnected while it failed once the cache is called', async () => {
    const keyv = createKeyv(server.url);
    const cache = createCache({ stores: [keyv], storeTimeout: 200 });
    onTestFinished(() => cache.disconnect());
    await cache.ready();
    await keyv.set('k', 'old');
    await server.freeze();
    await cache.del('k');
    await keyv.disconnect();
    await server.thaw();
    expect(await cache.get('k')).toBeUndefined();
    await until(() => cache.health().status === 'up');
    expect(await keyv.get('k')).toBeUndefined();
  });

  it("loses none of a cluster's first writes, and clears every node", async () => {
    const cluster = await startRedisCluster();
    onTestFinished(() => cluster.stop());
    const { fill, values, clear } = openTier(
      createKeyv({ rootNodes: cluster.rootNodes }, { namespace: 'ns' }),
    );
    const keys = [...'abcdefgh'];
    expect(await Promise.all(keys.map((key) => fill([key])))).toEqual(keys.map(() => [true]));
    expect(await values(...keys)).toEqual(keys);
    await clear();
    expect(await values(...keys)).toEqual(keys.map(() => undefined));
  }, 60_000);
});
