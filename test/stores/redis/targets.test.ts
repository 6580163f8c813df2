import { Cluster as IoCluster, Redis as IoRedis } from 'ioredis';
import { Redis as Valkey, Cluster as ValkeyCluster } from 'iovalkey';
import { createClient as createClient4, createCluster as createCluster4 } from 'redis4';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { until } from '../../support/async.js';
import { startRedis, startRedisCluster } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { createClient, createCluster } from './clients.js';
import { openCache, openLink, openStore, owned, uniqueName } from './harness.js';

const password = 'p@ss word';
const keys = Array.from({ length: 30 }, (_, at) => `k${at}`);

/** A cache on `target` shares entries and invalidations with one on `reference`. */
async function expectSameData(target, reference) {
  const namespace = uniqueName();
  const [cache, other] = [openCache(target, namespace), openCache(reference, namespace)];
  await Promise.all([cache.ready(), other.ready()]);
  await other.mset(keys.map((key) => ({ key, value: key })));
  expect(await cache.mget(keys)).toEqual(keys);
  await until(async () => (await cache.get('k1')) && cache.getSync('k1'));
  await other.del('k1');
  await until(() => cache.getSync('k1') === undefined);
  await cache.clear();
  await until(async () => (await other.mget(keys)).every((value) => value === undefined));
}

function closing(client, close) {
  onTestFinished(() => close(client));
  return client;
}
const io = (client) => closing(client, () => client.disconnect());

describeWith('redis-server', 'what redisStore connects to', () => {
  let server;
  let cluster;
  beforeAll(async () => {
    [server, cluster] = await Promise.all([
      startRedis({ password }),
      startRedisCluster({ password }),
    ]);
  });
  afterAll(() => Promise.all([server.stop(), cluster.stop()]));
  const place = () => ({ host: '127.0.0.1', port: server.port, password });
  const inDatabase = () => ({ url: `${server.url}/3` });
  const roots = () => [{ host: '127.0.0.1', port: cluster.nodes[0].port }];
  const afterSelect = async (client) => {
    await client.select(3);
    return client;
  };

  it.each(
    Object.entries({
      'host, port, password and db': () => ({ ...place(), db: 3 }),
      'the same as text': () => ({ ...place(), port: `${server.port}`, db: '3', tls: undefined }),
      'the options of ioredis': () => ({ ...place(), db: 3, maxRetriesPerRequest: null }),
      'an ioredis client': () => io(new IoRedis({ ...place(), db: 3, lazyConnect: true })),
      'an ioredis client from a URL': () => io(new IoRedis(inDatabase().url)),
      'an ioredis client after select()': () => afterSelect(io(new IoRedis(place()))),
      'an iovalkey client': () => io(new Valkey({ ...place(), db: 3 })),
      'a node-redis 4 client': () => closing(createClient4(inDatabase()), (it) => it.disconnect()),
      'a node-redis pool': () =>
        closing(createClient(inDatabase()).createPool(), (it) => it.destroy()),
    }),
  )('one server, by %s', async (_, make) => expectSameData(await make(), inDatabase()));

  it.each(
    Object.entries({
      'a URL with a password': () => cluster.nodes[1].url,
      'host and port': () => ({ ...roots()[0], password }),
      'a root whose URL has the password': () => ({ rootNodes: cluster.rootNodes.slice(0, 1) }),
      'a client of one node': () =>
        closing(createClient(cluster.rootNodes[2]), (it) => it.destroy()),
      'an ioredis Cluster': () => io(new IoCluster(roots(), { redisOptions: { password } })),
      'an iovalkey Cluster that is not connected': () =>
        io(new ValkeyCluster(roots(), { redisOptions: { password }, lazyConnect: true })),
      'a node-redis 4 cluster': () =>
        closing(createCluster4({ rootNodes: cluster.rootNodes, defaults: { password } }), (it) =>
          it.disconnect(),
        ),
    }),
  )('a cluster, by %s', (_, make) =>
    expectSameData(make(), { rootNodes: [{ socket: roots()[0] }], defaults: { password } }),
  );

  it('a cluster by any URL, with a hash tag in the namespace', async () => {
    for (const { url } of cluster.nodes) {
      const cache = openCache(url, '{shop}', { strict: true });
      await cache.ready();
      await cache.set('k', url);
      expect(await openCache(cluster.nodes[0].url, '{shop}').get('k')).toBe(url);
    }
  });

  it.each(['options', "the user's cluster"])(
    'the nodes that nodeAddressMap gives in %s',
    async (kind) => {
      const links = await Promise.all(cluster.nodes.map(({ port }) => openLink(port)));
      const mapped = cluster.nodes.map(({ port }, at) => [
        `127.0.0.1:${port}`,
        { host: '127.0.0.1', port: links[at].port },
      ]);
      const options = {
        rootNodes: cluster.rootNodes,
        defaults: { password },
        nodeAddressMap: Object.fromEntries(mapped),
      };
      const users = kind !== 'options' && closing(createCluster(options), (it) => it.destroy());
      await openCache(users || options).ready();
      for (const link of links) expect(link.connections).toBeGreaterThan(users ? 1 : 0);
    },
  );

  it("compresses for caches and for the store's own methods alike", async () => {
    const store = openStore(server.url, { compress: true });
    const value = 'abc'.repeat(10_000);
    await store.set('k', value);
    expect(await server.command('STRLEN', `${store.namespace}::k`)).toBeLessThan(1000);
    expect(await openCache(server.url, store.namespace).get('k')).toBe(value);
    const listed = [];
    for await (const pair of store.iterator()) listed.push(pair);
    expect(listed).toEqual([['k', value]]);
  });

  it('gives a node-redis cluster to a user who asks the store for its client', async () => {
    const cache = openCache(cluster.nodes[0].url, 'lent');
    await cache.set('k', 1);
    const client = await cache.stores[1].store.getClient();
    expect(await client.get('lent::k')).toBe('{"value":1}');
  });
});

describeWith(['redis-server', 'openssl'], 'a cluster that speaks only TLS', () => {
  describe.each(['127.0.0.1', 'localhost'])('whose root is called %s', (host) => {
    it("is given the root's login and TLS at every node", async () => {
      const cluster = await owned(startRedisCluster({ password, tls: true }));
      const url = cluster.nodes[0].url.replace('127.0.0.1', host);
      const root = { url, socket: { ca: cluster.ca, family: 4 } };
      await expectSameData({ rootNodes: [root] }, root);
    });
  });
});
