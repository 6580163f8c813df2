import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { createRateLimiter } from '../../../src/index.js';
import { Keyspace } from '../../../src/stores/redis/keyspace.js';
import { slotOf, tagFor } from '../../../src/stores/redis/slots.js';
import { settle, until } from '../../support/async.js';
import { itemsOf, keysUpTo } from '../../support/fake-fleet.js';
import { slotsFrom } from '../../support/servers/redis.js';
import { startRedisCluster } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { cacheSuite } from './cache-suite.js';
import { createCluster } from './clients.js';
import { collect, listen, openCache, openTier, uniqueName } from './harness.js';
import { documentedRights } from './rights.js';
import { tierSuite } from './tier-suite.js';

const idOf = (node) => node.command('CLUSTER', 'MYID');

/** The steps of `redis-cli --cluster reshard` for one slot. */
async function startMoving(slot, from, to) {
  await to.command('CLUSTER', 'SETSLOT', slot, 'IMPORTING', await idOf(from));
  await from.command('CLUSTER', 'SETSLOT', slot, 'MIGRATING', await idOf(to));
  return async function finish(nodes) {
    const keys = await from.command('CLUSTER', 'GETKEYSINSLOT', slot, 10_000);
    if (keys.length > 0)
      await from.command('MIGRATE', '127.0.0.1', to.port, '', 0, 5000, 'KEYS', ...keys);
    const id = await idOf(to);
    for (const node of new Set([to, from, ...nodes])) {
      await node.command('CLUSTER', 'SETSLOT', slot, 'NODE', id);
    }
    // A move in the other direction, made before the new epoch has spread, can leave a slot with no owner.
    // A published message carries it to every node at once, where Redis 6 would wait for a ping.
    await to.command('PUBLISH', 'epoch', '');
    const epochOf = async (node) => {
      const lines = (await node.command('CLUSTER', 'NODES')).split('\n');
      return lines.find((line) => line.startsWith(id)).split(' ')[6];
    };
    await until(async () => new Set(await Promise.all(nodes.map(epochOf))).size === 1);
  };
}

describeWith('redis-server', 'redisStore on a cluster', () => {
  let cluster;
  let users;
  const target = () => ({ rootNodes: cluster.rootNodes });
  beforeAll(async () => {
    cluster = await startRedisCluster();
    users = await createCluster(target()).connect();
  });
  afterAll(async () => {
    users.destroy();
    await cluster.stop();
  });

  describe('from options, with the documented rights', () => {
    const rights = documentedRights('Cluster', 'A rate limiter', 'A namespace whose leases');
    const granted = rights.map((right) => right.replace('shop', 'shop*'));
    beforeAll(async () => {
      for (const node of cluster.nodes) {
        await node.addUser('shops', granted);
      }
    });
    const login = () => ({ ...target(), defaults: { username: 'shops', password: 'password' } });
    const nameFor = () => `shop${uniqueName()}`;
    tierSuite(login, nameFor);
    cacheSuite(login, nameFor);
  });
  describe("from the user's client", () => tierSuite(() => users));

  describe('from the URL of one node', () => {
    tierSuite(() => cluster.nodes[1].url);
    cacheSuite(() => cluster.nodes[2].url);
  });

  it('agrees with the server on the slot of every key and lease', async () => {
    const client = await users.nodeClient(users.masters[0]);
    const text = fc.string({ unit: fc.constantFrom('{', '}', 'a', 'é', '😀'), maxLength: 6 });
    const property = fc.asyncProperty(text, text, async (namespace, key) => {
      const keyspace = new Keyspace(namespace);
      const [fullKey, lease] = [keyspace.fullKey(key), keyspace.leaseKey(key)];
      const slots = await Promise.all([fullKey, lease].map((name) => client.clusterKeySlot(name)));
      expect(slots).toEqual([slotOf(fullKey), slotOf(fullKey)]);
      expect(keyspace.keyOfLease(lease)).toBe(key);
    });
    await fc.assert(property, { seed: 1, numRuns: 500 });
  });

  it('keeps entries and leases through the move of their slot', async () => {
    const own = openTier(target());
    const [from, to] = cluster.nodes;
    const key = (name) => `{${tagFor(7)}}${name}`;
    await own.set(key('entry'), 1);
    await own.acquire(key('loading'), 't');

    const finish = await startMoving(7, from, to);
    expect([await own.get(key('entry')), await own.get(key('none'))]).toEqual([1, undefined]);
    expect(await own.acquire(key('entry'), 'u', 'if-free')).toMatchObject({ code: 'TIER_REFUSED' });
    expect(await own.renew(key('loading'), 't')).toBe(true);
    await finish(cluster.nodes);
    expect(await own.commit(key('loading'), 't', 2)).toBe(true);
    expect(await own.tier.read([key('entry'), key('loading')])).toMatchObject([
      { value: 1 },
      { value: 2 },
    ]);
  });

  it('writes and loads in a slot that is half moved, at no cost to other slots', async () => {
    const namespace = uniqueName();
    const [cache, other] = [0, 1].map(() => openCache(target(), namespace, { strict: true }));
    const [from, to] = cluster.nodes;
    const moving = keysUpTo(6, `{${tagFor(11)}}`);
    const steady = keysUpTo(30);
    const faults = vi.fn();
    for (const event of ['error', 'tierDown']) cache.on(event, faults);
    await other.mset(itemsOf([...moving.slice(0, 4), ...steady], 1));

    const finish = await startMoving(11, from, to);
    await from.command('MIGRATE', '127.0.0.1', to.port, `${namespace}::${moving[0]}`, 0, 5000);
    await Promise.all([
      cache.mset(itemsOf([moving[0], moving[1], steady[0]], 2)),
      cache.del(moving[2]),
      cache.increment(moving[3], 1),
      cache.wrap(moving[4], () => 2),
      cache.wrap(moving[5], () => 2, { staleIfError: '1m' }),
    ]);
    expect(await cache.mget(steady)).toEqual(steady.map((_, at) => (at === 0 ? 2 : 1)));
    await expect.poll(() => other.mget(moving)).toEqual([2, 2, undefined, 2, 2, 2]);
    const limiter = createRateLimiter({
      name: `{${tagFor(11)}}`,
      store: cache.stores[1],
      limit: 2,
      window: '1m',
      storeTimeout: 5000,
    });
    onTestFinished(() => limiter.disconnect());
    const results = await Promise.all([...'aaab'].map((key) => limiter.consume(key)));
    expect(results.map(({ allowed, degraded }) => allowed && !degraded)).toEqual([
      true,
      true,
      false,
      true,
    ]);
    expect(faults).not.toHaveBeenCalled();
    await finish(cluster.nodes);
  });

  it('stores a reload and a large batch that meet a short move', async () => {
    const own = openTier(target());
    const [key, ...keys] = keysUpTo(401, `{${tagFor(13)}}`);
    await own.set(key, 'old');
    const finish = await startMoving(13, ...cluster.nodes.slice(0, 2));
    const writes = keys.map((each) => ({ type: 'set', key: each, packed: own.pack(1) }));
    expect(await own.tier.apply(writes)).toEqual(keys.map(() => true));
    // A busy machine may take longer over the move than the store would wait.
    const clock = vi.spyOn(performance, 'now').mockReturnValue(performance.now());
    onTestFinished(() => clock.mockRestore());
    const acquired = own.acquire(key, 't', 'if-free');
    await finish(cluster.nodes);
    expect(await acquired).toMatchObject({ lease: 'held' });
    expect(await own.commit(key, 't', 'new')).toBe(true);
  });

  it('does not count a reload that a moving slot refuses against its node', async () => {
    const cache = openCache(target(), uniqueName(), { ttl: 1, staleIfError: '1m' });
    cache.on('error', () => {});
    const keys = keysUpTo(5, `{${tagFor(12)}}`);
    await cache.mset(itemsOf(keys));
    const finish = await startMoving(12, ...cluster.nodes.slice(0, 2));
    for (const key of keys) expect(await cache.wrap(key, () => 'new')).toBe('new');
    expect(cache.health().tiers[1].nodes.map(({ failures }) => failures)).toEqual([0, 0, 0]);
    await finish(cluster.nodes);
  });

  it('announces the writes of a batch in one message for each node, once they are done', async () => {
    const namespace = uniqueName();
    const [own, other] = [0, 1].map(() => openTier(target(), { namespace }));
    const heard = listen(other.tier.bus);
    await heard.is('up');
    // Each key has a slot to itself, since writes that share one go in a script that announces them.
    const keys = Array.from({ length: 60 }, (_, at) => `{${tagFor(500 + at * 250)}}`);
    const deadline = { left: () => 5000, extend() {} };
    const writeAll = async (value) => {
      heard.texts.length = 0;
      const writes = keys.map((key) => ({ type: 'set', key, packed: own.pack(value) }));
      expect(await own.tier.apply(writes, deadline)).toEqual(keys.map(() => true));
      for (const node of cluster.nodes)
        await node.command('PUBLISH', `tierkeep:0:${namespace}`, '{"v":1,"from":"end"}');
      await until(() => heard.texts.filter((text) => text.includes('"end"')).length === 3);
      expect((await other.tier.read(keys)).map((entry) => entry.value)).toEqual(
        keys.map(() => value),
      );
      return heard.notices().filter((notice) => notice.keys);
    };
    await writeAll('first');
    // The messages go ahead of the writes that have to be sent again, so those are announced twice.
    for (const node of cluster.nodes) await node.command('SCRIPT', 'FLUSH');
    expect((await writeAll('again')).flatMap((notice) => notice.keys).sort()).toEqual(
      [...keys, ...keys].sort(),
    );
    expect(await writeAll('shared')).toHaveLength(3);
    expect(heard.keys().sort()).toEqual(keys.toSorted());
  });

  it('clears keys that move during the scan, in whichever direction and at whichever step', async () => {
    const own = openTier(target());
    const [first, , last] = cluster.nodes;
    const moves = Array.from({ length: 24 }, (_, at) =>
      at % 2 ? [100 + at, first, last] : [16_000 + at, last, first],
    );
    const keys = moves.map(([slot]) => `{${tagFor(slot)}}`);
    for (const key of keys) await own.set(key, 1);
    for await (const _ of own.tier.clear()) {
      for (const move of moves.splice(0, 2)) await (await startMoving(...move))(cluster.nodes);
    }
    expect((await own.tier.read(keys)).filter(Boolean)).toEqual([]);
  });

  it('lets caches count exactly while the slot moves to and fro', async () => {
    const namespace = uniqueName();
    const caches = [openCache(target(), namespace), openCache(target(), namespace)];
    const key = `{${tagFor(9)}}count`;
    let counted = 0;
    let isMoving = true;
    const counting = caches.map(async (cache) => {
      while (isMoving) {
        await cache.increment(key).then(
          () => counted++,
          () => settle(),
        );
      }
    });
    const [a, b] = cluster.nodes;
    for (const [from, to] of [
      [a, b],
      [b, a],
      [a, b],
    ]) {
      const before = counted;
      await (await startMoving(9, from, to))(cluster.nodes);
      await until(() => counted > before + 10);
    }
    isMoving = false;
    await Promise.all(counting);
    expect(await openCache(target(), namespace).get(key)).toBe(counted);
  });

  it('recovers from the loss of a node, as do the subscriptions that it held', async () => {
    const doomed = await startRedisCluster();
    onTestFinished(() => doomed.stop());
    const namespace = uniqueName();
    const open = () => openTier({ rootNodes: doomed.rootNodes }, { namespace });
    const own = open();
    const heard = listen(own.tier.bus);
    await heard.is('up');
    const channel = `tierkeep:0:${namespace}`;
    const counts = await Promise.all(
      doomed.nodes.map((node) => node.command('PUBSUB', 'NUMSUB', channel)),
    );
    const lost = doomed.nodes[counts.findIndex(([, count]) => count === 1)];
    const left = doomed.nodes.filter((node) => node !== lost);
    const lostId = await idOf(lost);
    const ranges = await lost.command('CLUSTER', 'SLOTS');
    const [firstSlot, lastSlot] = ranges.find(([, , [, , id]]) => id === lostId);
    const key = `{${tagFor(firstSlot)}}`;
    await own.set(key, 1);

    await lost.kill();
    await expect(own.get(key)).rejects.toMatchObject({ name: 'TierError' });
    await expect(own.tier.ping()).rejects.toMatchObject({ name: 'TierError' });
    for (const node of left) await node.command('CLUSTER', 'FORGET', lostId);
    await left[0].command('CLUSTER', 'ADDSLOTS', ...slotsFrom(firstSlot, lastSlot));

    await own.recovered(20_000);
    await until(() => heard.states.length >= 3 && heard.states.at(-1) === 'up');
    const other = open();
    await until(() => other.set(key, 2));
    await until(() => heard.keys().includes(key));
    // Its layout may come from the node that had yet to hear of the slots' new owner.
    expect(await until(() => own.get(key))).toBe(2);
    await collect(own.tier.clear());
    expect(await other.get(key)).toBeUndefined();
  });
});
