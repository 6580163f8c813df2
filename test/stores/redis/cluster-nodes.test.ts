import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest';
import { createCache } from '../../../src/index.js';
import { redisBus, redisStore } from '../../../src/stores/redis/index.js';
import { until } from '../../support/async.js';
import { startRedisCluster } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { collect, listen, openLink, openTier, uniqueName } from './harness.js';

const keys = Array.from({ length: 60 }, (_, at) => `k${at}`);

describeWith('redis-server', 'a cluster with one primary out of reach', () => {
  let cluster;
  beforeAll(async () => {
    cluster = await startRedisCluster();
  });
  afterAll(() => cluster.stop());

  /** The first node, which holds slot 0, is reached through a link. */
  async function open() {
    const link = await openLink(cluster.nodes[0].port);
    const lost = `127.0.0.1:${cluster.nodes[0].port}`;
    const target = {
      rootNodes: [{ url: link.url }, cluster.rootNodes[1]],
      nodeAddressMap: { [lost]: { host: '127.0.0.1', port: link.port } },
    };
    const namespace = uniqueName();
    const own = openTier(target, { namespace }, { timeout: 1000 });
    await own.tier.ping();
    for (const key of keys) await own.set(key, key);
    const healthy = keys.filter((key) => own.tier.nodeOf(key) !== lost);
    const doomed = keys.find((key) => !healthy.includes(key));
    return { link, lost, target, namespace, own, healthy, doomed };
  }

  it.each(['cut', 'freeze'])(
    'serves the other nodes through a %s, and fails fast',
    async (fault) => {
      const { link, lost, own, healthy, doomed } = await open();
      expect(own.tier.nodes()).toHaveLength(3);
      link[fault]();
      const failing = own.get(doomed).catch((error) => error);
      expect(await Promise.all(healthy.map(own.get))).toEqual(healthy);
      expect(await failing).toMatchObject({ name: 'TierError' });

      // A connection that was merely closed is dialled once more before the node counts as down.
      await expect(own.get(doomed)).rejects.toMatchObject({ name: 'TierError' });
      const progress = own.tier.progress(lost);
      const answers = [];
      await Promise.all([
        own.get(doomed).catch(() => answers.push('lost')),
        own.get(healthy[0]).then(() => answers.push('healthy')),
      ]);
      expect(answers).toEqual(['lost', 'healthy']);
      expect(own.tier.progress(lost)).toBe(progress);
      expect(await own.set(healthy[0], 'new')).toBe(true);
      await own.tier.ping(own.tier.nodeOf(healthy[0]));

      await link.restore();
      await until(() => own.tier.ping(lost).then(() => true));
      expect(await own.get(doomed)).toBe(doomed);
    },
  );

  it.each(['cut', 'freeze'])(
    "keeps a cache's hits and deletes on the other nodes through a %s",
    async (fault) => {
      const { link, lost, target, namespace, own, healthy, doomed } = await open();
      const cache = createCache({
        stores: [redisStore(target, { namespace })],
        storeTimeout: 1000,
      });
      cache.on('error', () => {});
      onTestFinished(() => cache.disconnect());
      await cache.ready();
      link[fault]();
      const down = () => cache.health().tiers[0].nodes.filter(({ state }) => state === 'down');
      await until(async () => (await cache.get(doomed)) === undefined && down().length > 0);

      expect(down()).toMatchObject([{ node: lost }]);
      expect(await cache.mget(keys)).toEqual(
        keys.map((key) => healthy.find((each) => each === key)),
      );
      await cache.mdel([doomed, healthy[0]]);
      expect(await own.get(healthy[0])).toBeUndefined();
      await link.restore();
      await until(async () => (await own.get(doomed)) === undefined);
      expect(await cache.get(healthy[1])).toBe(healthy[1]);
    },
  );

  it('clears the other nodes and says so, before it reports the failure', async () => {
    const { link, namespace, own, healthy } = await open();
    const heard = listen(openTier(cluster.nodes[1].url, { namespace }).tier.bus);
    await heard.is('up');
    link.cut();
    await expect(collect(own.tier.clear())).rejects.toMatchObject({ code: 'TIER_UNAVAILABLE' });
    expect((await Promise.all(healthy.map(own.get))).filter(Boolean)).toEqual([]);
    await until(() => heard.notices().some(({ clear }) => clear));
  });

  it.each(['cut', 'freeze'])(
    'starts during a %s, and subscribes on another node',
    async (fault) => {
      const { link, target, namespace, own, healthy } = await open();
      link[fault]();
      const late = Array.from({ length: 6 }, () => openTier(target, { namespace }));
      const listeners = late.map(({ tier }) => listen(tier.bus));
      await Promise.all(listeners.map((heard) => heard.is('up')));
      expect(await late[0].get(healthy[0])).toBe(healthy[0]);
      await own.set(healthy[0], 'new');
      await until(() => listeners.every((heard) => heard.keys().includes(healthy[0])));
    },
  );

  it('carries the messages of a bus over the other nodes', async () => {
    const { link, target } = await open();
    link.cut();
    const bus = redisBus(target, { channel: uniqueName() });
    const heard = listen(bus);
    await heard.is('up');
    await bus.publish('heard');
    await until(() => heard.texts.includes('heard'));
  });
});
