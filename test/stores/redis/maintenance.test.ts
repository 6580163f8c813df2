// What an operator does to Redis on purpose, while caches are running.
import { Cluster, Redis } from 'ioredis';
import { describe, expect, it, onTestFinished } from 'vitest';
import { createCache } from '../../../src/index.js';
import { redisBus } from '../../../src/stores/redis/index.js';
import { tagFor } from '../../../src/stores/redis/slots.js';
import { until } from '../../support/async.js';
import { keysUpTo } from '../../support/fake-fleet.js';
import { Keyv, KeyvRedis, keyvMajor } from '../../support/keyv.js';
import { breakSaving, redisVersion, startSentinelNode } from '../../support/servers/redis.js';
import {
  addClusterNode,
  moveSlots,
  removeClusterNode,
  startRedis,
  startRedisCluster,
  startRedisSentinel,
  startTwemproxy,
} from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { createClient } from './clients.js';
import { listen, openCache, openTier, owned, uniqueName } from './harness.js';

const quiet = (cache) => cache.on('error', () => {});

describeWith('redis-server', 'a planned Sentinel failover', () => {
  it('moves every cache to the promoted replica while the leader still shows the old primary', async () => {
    const group = await owned(startRedisSentinel(2));
    const { name, sentinels, sentinelRootNodes, replicas } = group;
    const [leader] = sentinels;
    const [promoted, lagging] = replicas;
    // The leader shows the old address until the second replica has followed, which it cannot do.
    await leader.command('SENTINEL', 'SET', name, 'failover-timeout', 60_000);
    await lagging.command('CONFIG', 'SET', 'replica-priority', 200);
    await promoted.command('CONFIG', 'SET', 'replica-priority', 1);
    await lagging.command('CONFIG', 'SET', 'masterauth', 'wrong');
    const priorities = async () => (await leader.command('SENTINEL', 'REPLICAS', name)).flat();
    await until(async () => (await priorities()).includes('200'), 20_000);

    const targets = [
      { name, sentinelRootNodes },
      { name, sentinelRootNodes: sentinelRootNodes.slice(0, 1) },
    ];
    if (redisVersion() >= 6.2) {
      for (const sentinel of sentinels) await sentinel.addUser('asker', ['+sentinel|master']);
      targets.push({
        ...targets[0],
        sentinelClientOptions: { username: 'asker', password: 'password' },
      });
    }
    const open = (target) => quiet(openCache(target, 'shop', { strict: true }));
    const caches = targets.map(open);
    await Promise.all(caches.map((cache) => cache.ready()));

    await until(() => leader.command('SENTINEL', 'FAILOVER', name));
    const named = () => leader.command('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', name);
    await until(async () => (await named())[1] === `${promoted.port}`, 20_000);
    for (const [at, cache] of [...caches, ...targets.map(open)].entries()) {
      await until(async () => {
        await cache.set(`k${at}`, 1);
        return promoted.command('EXISTS', `shop::k${at}`);
      });
    }
    expect(await leader.command('SENTINEL', 'MASTER', name)).toContain(`${group.primary.port}`);
  }, 90_000);

  it('refuses a server that the sentinels name, but that is a replica', async () => {
    const { primary, replica } = await owned(startRedisSentinel());
    const misled = await owned(startSentinelNode('other', replica.port));
    const sentinelRootNodes = [{ host: '127.0.0.1', port: misled.port }];
    const cache = quiet(openCache({ name: 'other', sentinelRootNodes }));
    await expect(cache.ready()).rejects.toThrow(
      `${replica.port} as the primary, but it is a replica`,
    );

    await misled.command('SENTINEL', 'REMOVE', 'other');
    await misled.command('SENTINEL', 'MONITOR', 'other', '127.0.0.1', primary.port, 1);
    await until(() => cache.ready().then(() => true));
  }, 60_000);

  it('follows sentinels that are set up afresh for another server', async () => {
    const [first, second] = await Promise.all([owned(startRedis()), owned(startRedis())]);
    const sentinel = await owned(startSentinelNode('group', first.port));
    const sentinelRootNodes = [{ host: '127.0.0.1', port: sentinel.port }];
    const cache = quiet(openCache({ name: 'group', sentinelRootNodes }, 'shop'));
    await cache.ready();
    await sentinel.command('SENTINEL', 'REMOVE', 'group');
    await sentinel.command('SENTINEL', 'MONITOR', 'group', '127.0.0.1', second.port, 1);
    await until(async () => {
      await cache.set('k', 1);
      return second.command('EXISTS', 'shop::k');
    });
  });

  it('is heard from the other sentinels once the listed one has gone', async () => {
    const { name, sentinels, sentinelRootNodes, replica } = await owned(startRedisSentinel());
    const cache = quiet(
      openCache({ name, sentinelRootNodes: sentinelRootNodes.slice(0, 1) }, 'shop'),
    );
    await cache.ready();
    await sentinels[0].kill();
    await until(() => sentinels[1].command('SENTINEL', 'FAILOVER', name), 20_000);
    await until(async () => (await replica.command('ROLE'))[0] === 'master', 20_000);
    await until(async () => {
      await cache.set('k', 1);
      return replica.command('EXISTS', 'shop::k');
    }, 20_000);
  }, 90_000);
});

describeWith('redis-server', 'a cluster that loses a primary, which keeps running', () => {
  const SLOT = 0;
  const KEY = `{${tagFor(9000)}}`;

  /** A cluster whose third primary has one slot, and the way to drain and remove that. */
  async function startWithLeaver() {
    const cluster = await owned(startRedisCluster({ primaries: 2 }));
    const [first] = cluster.nodes;
    const leaver = await addClusterNode(cluster);
    await moveSlots(cluster, [SLOT], first, leaver);
    const remove = async () => {
      // Its epoch must have spread, or the way back may lose to it.
      await leaver.command('PUBLISH', 'epoch', '');
      await until(async () => {
        const views = await Promise.all(
          cluster.nodes.map((node) => node.command('CLUSTER', 'INFO')),
        );
        return new Set(views.map((info) => /current_epoch:\d+/.exec(info)[0])).size === 1;
      });
      await moveSlots(cluster, [SLOT], leaver, first);
      await removeClusterNode(cluster, leaver);
    };
    const subscribers = async (channel) => (await leaver.command('PUBSUB', 'NUMSUB', channel))[1];
    return { target: { rootNodes: cluster.rootNodes }, remove, subscribers };
  }

  it('moves the subscription of an idle cache, which drops what it may have missed', async () => {
    const { target, remove, subscribers } = await startWithLeaver();
    const writer = quiet(openCache(target, 'shop'));
    await writer.set(KEY, 'old');
    let reader;
    const before = await subscribers('tierkeep:0:shop');
    await until(async () => {
      reader = quiet(openCache(target, 'shop'));
      await reader.ready();
      return (await subscribers('tierkeep:0:shop')) > before;
    }, 30_000);
    expect(await reader.get(KEY)).toBe('old');
    const gaps = [];
    reader.on('busDown', ({ error }) => gaps.push(error.message));

    await remove();
    await writer.set(KEY, 'new');
    await until(() => gaps.length > 0 && reader.health().bus.state === 'up');
    expect(gaps).toEqual([expect.stringContaining('no longer a primary')]);
    expect(await reader.get(KEY)).toBe('new');
    await writer.del(KEY);
    await until(() => reader.getSync(KEY) === undefined);
  }, 60_000);

  it("takes an idle cache's first delete of a key that the node had", async () => {
    const { target, remove } = await startWithLeaver();
    const key = `{${tagFor(SLOT)}}`;
    const cache = openCache(target, 'shop', { bus: false, strict: true });
    await cache.set(key, 'old');
    await remove();
    expect(await cache.del(key)).toBe(true);
    expect(await openCache(target, 'shop').get(key)).toBeUndefined();
  }, 60_000);

  it('moves a redisBus, for sending too', async () => {
    const { target, remove } = await startWithLeaver();
    const channel = uniqueName();
    const [sender, heard] = [redisBus(target, { channel }), listen(redisBus(target, { channel }))];
    await Promise.all([heard.is('up'), listen(sender).is('up')]);
    await remove();
    await until(async () => {
      await sender.publish('moved');
      return heard.texts.includes('moved');
    });
    expect(heard.states.at(-1)).toBe('up');
  }, 60_000);
});

describeWith('redis-server', 'a password that is rotated', () => {
  async function rotate(servers, tell) {
    for (const server of servers)
      await server.command('ACL', 'SETUSER', 'app', 'resetpass', '>new');
    tell('new');
    for (const server of servers) await server.command('CLIENT', 'KILL', 'USER', 'app');
  }
  async function expectRecovery(client, servers, tell) {
    const [cache, other] = [0, 1].map(() => quiet(openCache(client, 'shop', { strict: true })));
    await Promise.all([cache.ready(), other.ready()]);
    await rotate(servers, tell);
    await until(() => Promise.all([cache.ready(), other.ready()]));
    await until(() => other.health().status === 'up');
    await until(() => cache.set('k', 1));
    await until(async () => (await other.get('k')) === 1);
    expect(await cache.del('k')).toBe(true);
    await until(() => other.getSync('k') === undefined);
  }
  const login = { username: 'app', password: 'password' };
  const addUser = (server) => server.addUser('app', ['~*', '&*', '+@all']);

  it("is taken from the user's ioredis client", async () => {
    const server = await owned(startRedis());
    await addUser(server);
    const client = new Redis({ host: '127.0.0.1', port: server.port, ...login }).on(
      'error',
      () => {},
    );
    onTestFinished(() => client.disconnect());
    await expectRecovery(client, [server], (password) =>
      Object.assign(client.options, { password }),
    );
  });

  it("is taken from the user's ioredis cluster", async () => {
    const { nodes } = await owned(startRedisCluster());
    for (const node of nodes) await addUser(node);
    const root = { host: '127.0.0.1', port: nodes[0].port };
    const client = new Cluster([root], { redisOptions: { ...login } }).on('error', () => {});
    onTestFinished(() => client.disconnect());
    await expectRecovery(client, nodes, (password) =>
      Object.assign(client.options.redisOptions, { password }),
    );
  });

  it("is taken from the user's node-redis client", async () => {
    const server = await owned(startRedis());
    await addUser(server);
    const client = createClient({ socket: { host: '127.0.0.1', port: server.port }, ...login });
    await client.on('error', () => {}).connect();
    onTestFinished(() => client.destroy());
    await expectRecovery(client, [server], (password) =>
      Object.assign(client.options, { password }),
    );
  });
});

describeWith('redis-server', 'a server', () => {
  it('that cannot save keeps its subscribers, whose memory goes on serving', async () => {
    const server = await owned(startRedis());
    const cache = quiet(openCache(server.url));
    const heard = listen(openTier(server.url).tier.bus);
    await Promise.all([cache.ready(), heard.is('up')]);
    await breakSaving(server);
    let loads = 0;
    const readAll = () => Promise.all(keysUpTo(100).map((key) => cache.wrap(key, () => ++loads)));
    await readAll();
    const beats = heard.beats.length;
    await until(() => heard.beats.length > beats + 2);
    await readAll();
    expect([loads, heard.states]).toEqual([100, ['up']]);
    await expect(quiet(openCache(server.url)).ready()).resolves.toBeUndefined();
  });

  it('that keeps snapshots alone gets a warning in health()', async () => {
    const server = await owned(startRedis());
    await server.command('CONFIG', 'SET', 'save', '3600 1');
    const warnings = async () => {
      const cache = openCache(server.url);
      await cache.ready();
      return cache.health().tiers[1].warnings;
    };
    expect(await warnings()).toEqual([expect.stringMatching(/last snapshot.*come back/)]);
    await server.command('CONFIG', 'SET', 'appendonly', 'yes');
    expect(await warnings()).toBeUndefined();
  });

  it('at maxclients is named as the cause', async () => {
    const server = await owned(startRedis({ args: ['--maxclients', '1'] }));
    const holder = await createClient({ url: server.url })
      .on('error', () => {})
      .connect();
    onTestFinished(() => holder.destroy());
    await expect(quiet(openCache(server.url)).ready()).rejects.toThrow('max number of clients');
  });
});

describeWith(['redis-server', 'nutcracker'], 'twemproxy', () => {
  const startProxy = async () => owned(startTwemproxy((await owned(startRedis())).port));

  it('is never sent MULTI on the connection of a Keyv', async () => {
    const { url } = await startProxy();
    // These keep the client's own greeting to what the proxy takes.
    const RESP = keyvMajor === 6 ? 2 : undefined;
    const store = new KeyvRedis({ url, disableClientInfo: true, RESP });
    const cache = createCache({ stores: [new Keyv({ store })], storeTimeout: 5000 });
    onTestFinished(() => cache.disconnect());
    const errors = [];
    cache.on('error', ({ error }) => errors.push(error));
    const caller = async (name) => {
      for (const key of keysUpTo(50, name)) {
        await cache.set(key, key);
        expect(await cache.get(key)).toBe(key);
        await cache.del(key);
      }
    };
    await Promise.all(keysUpTo(20, 'caller').map((name) => caller(`${name}:`)));
    await cache.ready();
    await cache.mset(keysUpTo(10).map((key) => ({ key, value: 1 })));
    expect(await cache.mget(keysUpTo(10))).toEqual(Array(10).fill(1));
    expect(errors).toEqual([]);
  });

  describe('under redisStore', () => {
    it.each([false, true])(
      'is told what it lacks (disableClientInfo: %s)',
      async (disableClientInfo) => {
        const { url } = await startProxy();
        await expect(quiet(openCache({ url, disableClientInfo })).ready()).rejects.toMatchObject({
          code: 'TIER_UNSUPPORTED',
          message: expect.stringMatching(/twemproxy.*needs SCAN.*@keyv\/redis/),
        });
      },
    );
  });
});
