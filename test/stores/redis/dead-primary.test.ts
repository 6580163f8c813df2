import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { createCache } from '../../../src/index.js';
import { slotOf } from '../../../src/stores/redis/slots.js';
import { pause, until } from '../../support/async.js';
import { itemsOf, keysUpTo } from '../../support/fake-fleet.js';
import { startRedisCluster } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { openCache, openLink, openStore, uniqueName } from './harness.js';

describeWith('redis-server', 'a cache on a cluster with one primary out of reach', () => {
  let cluster;
  beforeAll(async () => {
    cluster = await startRedisCluster();
  });
  afterAll(() => cluster.stop());

  /** `cache` reaches the first node through a link. `other` reaches every node directly. */
  async function open(options = {}) {
    const link = await openLink(cluster.nodes[0].port);
    const lost = `127.0.0.1:${cluster.nodes[0].port}`;
    const nodeAddressMap = { [lost]: { host: '127.0.0.1', port: link.port } };
    const namespace = uniqueName();
    const [cache, other] = [{ nodeAddressMap }, {}].map((more) => {
      const store = openStore({ rootNodes: [cluster.rootNodes[1]], ...more }, { namespace });
      return createCache({ stores: [store], storeTimeout: 1000, ...options });
    });
    onTestFinished(() => Promise.all([cache.disconnect(), other.disconnect()]));
    cache.on('error', () => {});
    await Promise.all([cache.ready(), other.ready()]);
    const keys = keysUpTo(150);
    await cache.mset(itemsOf(keys));
    const doomed = keys.filter((key) => slotOf(`${namespace}::${key}`) < 5400);
    const healthy = keys.filter((key) => slotOf(`${namespace}::${key}`) > 5500);
    const recovered = async () => {
      await link.restore();
      await until(() => cache.health().status === 'up' && !cache.health().tiers[0].pendingRepairs);
      await cache.flush();
    };
    const hits = async (reader, among) => (await reader.mget(among)).filter(Boolean).length;
    return { link, lost, cache, other, doomed, healthy, recovered, hits };
  }

  it.each(['cut', 'freeze'])('loses nothing on the others during a %s', async (fault) => {
    const { link, lost, cache, other, doomed, healthy, recovered, hits } = await open();
    link[fault]();
    await until(async () => {
      expect(await hits(cache, [...doomed, ...healthy])).toBe(healthy.length);
      return cache.health().tiers[0].nodes.some(({ state }) => state === 'down');
    });
    const { state, nodes } = cache.health().tiers[0];
    const down = nodes.filter((node) => node.state === 'down').map(({ node }) => node);
    expect([state, nodes.length, down]).toEqual(['up', 3, [lost]]);
    expect(await hits(cache, [...doomed, ...healthy])).toBe(healthy.length);

    await cache.mdel([doomed[0], healthy[0], healthy[1], healthy[2]]);
    expect(await cache.wrap(healthy[1], () => 'loaded')).toBe('loaded');
    expect(await cache.increment(healthy[2])).toBe(1);
    expect(await other.mget(healthy.slice(0, 3))).toEqual([undefined, 'loaded', 1]);
    await recovered();
    expect(await other.mget(doomed.slice(0, 2))).toEqual([undefined, 'v']);
  });

  describe.each(['cut', 'freeze'])('during a %s', (fault) => {
    it.each([
      ['del', (cache, key) => cache.del(key)],
      ['set', (cache, key) => cache.set(key, 'new')],
      ['expire', (cache, key) => cache.expire(key)],
      ['forced load', (cache, key) => cache.wrap(key, () => 'new', { forceRefresh: true })],
      ['invalidateTags', (cache, _key, tag) => cache.invalidateTags([tag])],
    ])('tells other processes of a %s through a node that works', async (_name, write) => {
      const { link, cache, other, doomed } = await open();
      const { namespace } = other.stores[0];
      const tag = keysUpTo(50).find(
        (each) => slotOf(`${namespace}::__tierkeep:tag:${each}`) < 5400,
      );
      const reader = openCache({ rootNodes: cluster.rootNodes }, namespace);
      await reader.set(doomed[0], 'old', { tags: [tag] });
      expect(reader.getSync(doomed[0])).toBe('old');
      link[fault]();
      await write(cache, doomed[0], tag);
      await until(() => reader.getSync(doomed[0]) === undefined);
      await link.restore();
    });
  });

  it("clears only that node's keys after more missed writes than maxRepairs", async () => {
    const { link, cache, other, doomed, healthy, recovered, hits } = await open({ maxRepairs: 10 });
    let clears = 0;
    other.on('invalidated', ({ clear }) => clear && clears++);
    link.cut();
    for (const key of doomed) await cache.del(key);
    await pause(1000);
    expect([await hits(cache, healthy), clears]).toEqual([healthy.length, 0]);
    await recovered();
    expect([await hits(other, healthy), await hits(other, doomed)]).toEqual([healthy.length, 0]);
  });

  it('does not empty the others again and again for a clear that it owes', async () => {
    const { link, cache, other, doomed, healthy, recovered, hits } = await open();
    link.cut();
    await cache.clear();
    expect(await hits(other, healthy)).toBe(0);
    await other.set(healthy[0], 'newer');
    await pause(1000);
    await cache.flush();
    expect(await other.get(healthy[0])).toBe('newer');
    await recovered();
    expect(await hits(other, doomed)).toBe(0);
  });
});
