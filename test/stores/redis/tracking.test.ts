import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { createCache, createRateLimiter, memoryStore } from '../../../src/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';
import { slotOf } from '../../../src/stores/redis/slots.js';
import { encodeMessage } from '../../../src/tier/message.js';
import { deferred, runScript, until } from '../../support/async.js';
import { keysUpTo } from '../../support/fake-fleet.js';
import { breakSaving, redisVersion } from '../../support/servers/redis.js';
import { outright, startRedisProxy } from '../../support/servers/redis-proxy.js';
import {
  moveSlots,
  startRedis,
  startRedisCluster,
  startRedisSentinel,
} from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { useWarnings } from '../../support/warnings.js';
import { listen, openCache, openLink, openTier, owned, uniqueName } from './harness.js';

const warnings = useWarnings();
const ROUNDS = 100;
const hasTracking = redisVersion() >= 7;

/** A process with tracking. `heard` lists what it was told, and `gaps` how often its bus was down. */
async function tracker(target, namespace, options = {}) {
  const store = options.store ?? redisStore(target, { namespace, tracking: true });
  const { store: _, ...rest } = options;
  const cache = createCache({ stores: [memoryStore(), store], storeTimeout: 5000, ...rest });
  const seen = { heard: [], gaps: 0 };
  cache.on('error', () => {}).on('busDown', () => seen.gaps++);
  cache.on('invalidated', ({ keys, tags }) => seen.heard.push(...keys, ...tags));
  onTestFinished(() => cache.disconnect());
  await cache.ready();
  return Object.assign(cache, { seen });
}

const dropped = (cache, key) => until(() => cache.getSync(key) === undefined);
/** Reports share a connection with replies, so every earlier one has come when this is answered. */
const caughtUp = (cache) => cache.ready();

function heldLoad(cache, key, options = {}) {
  const [started, value] = [deferred(), deferred()];
  const load = () => {
    started.resolve();
    return value.promise;
  };
  return {
    started: started.promise,
    finish: value.resolve,
    answer: cache.wrap(key, load, options),
  };
}

const LAYOUTS = {
  'one server': async () => {
    const server = await startRedis();
    return { target: server.url, nodes: [server], stop: () => server.stop() };
  },
  'a cluster': async () => {
    const { rootNodes, nodes, stop } = await startRedisCluster();
    return { target: { rootNodes }, nodes, stop };
  },
};

function onLayout(layout) {
  let redis;
  beforeAll(async () => {
    redis = await LAYOUTS[layout]();
  });
  afterAll(() => redis.stop());
  const outside = (...command) => Promise.any(redis.nodes.map((node) => node.command(...command)));
  const fleet = async (size, options = {}) => {
    const namespace = uniqueName();
    const open = () => tracker(redis.target, namespace, options);
    return [namespace, ...(await Promise.all(Array.from({ length: size }, open)))];
  };

  const WAYS_IN = {
    set: (cache) => cache.set('k', 1),
    mset: (cache) => cache.mset(['k', ...keysUpTo(100)].map((key) => ({ key, value: 1 }))),
    wrap: (cache) => cache.wrap('k', () => 1),
    'many loads': (cache) =>
      Promise.all([...keysUpTo(100), 'k'].map((key) => cache.wrap(key, () => 1))),
    'two sets in one tick': (cache) => Promise.all([cache.set('k', 0), cache.set('k', 1)]),
    'a load after a miss and a delete': async (cache) => {
      await cache.get('k');
      await cache.set('k', 0);
      await cache.del('k');
      await cache.wrap('k', () => 1);
    },
    'a forced load': async (cache) => {
      await cache.set('k', 0);
      await cache.wrap('k', () => 1, { forceRefresh: true });
    },
    add: (cache) => cache.add('k', 1),
    increment: (cache) => cache.increment('k', 0).then(() => cache.increment('k')),
    touch: (cache) => cache.set('k', 1).then(() => cache.touch('k', '1h')),
    'a tagged load': (cache) => cache.wrap('k', () => 1, { tags: ['t'], ttl: '1h' }),
    get: (cache, other) => other.set('k', 1).then(() => cache.get('k')),
    'a hit of wrap': (cache, other) => other.set('k', 1).then(() => cache.wrap('k', () => 2)),
  };

  it.each(Object.keys(WAYS_IN))(
    'keeps a copy from %s until any program deletes it',
    async (way) => {
      const [namespace, cache, other] = await fleet(2);
      await WAYS_IN[way](cache, other);
      await caughtUp(cache);
      expect([cache.getSync('k'), cache.seen]).toEqual([1, { heard: [], gaps: 0 }]);
      await outside('DEL', `${namespace}::k`);
      await dropped(cache, 'k');
    },
  );

  it('tells only those who hold the key, and subscribes nobody', async () => {
    const [namespace, writer, holder, bystander] = await fleet(3);
    await writer.set('k', 1);
    await holder.get('k');
    await writer.set('k', 2);
    await Promise.all([holder, bystander].map(caughtUp));
    expect([holder.seen.heard, bystander.seen.heard]).toEqual([['k'], []]);
    for (const node of redis.nodes) {
      expect((await node.command('PUBSUB', 'NUMSUB', `tierkeep:0:${namespace}`))[1]).toBe(0);
    }
  });

  it('drops every copy at a flush', async () => {
    const [, cache] = await fleet(1);
    await cache.set('k', 1);
    for (const node of redis.nodes) await node.command('FLUSHALL');
    await dropped(cache, 'k');
  });

  it.each([
    ['set', (cache) => cache.set('a:k', 2)],
    ['mdel', (cache) => cache.mdel(['a:k', 'other'])],
    ['expire', (cache) => cache.expire('a:k')],
    ['invalidateTags', (cache) => cache.invalidateTags(['t'])],
    ['deleteByPattern', (cache) => cache.deleteByPattern('a:*')],
    ['clear', (cache) => cache.clear()],
  ])('passes on %s, to and from a process that listens to the broadcast', async (_, invalidate) => {
    const [namespace, tracking] = await fleet(1);
    const listening = openCache(redis.target, namespace);
    for (const [writer, reader] of [
      [tracking, listening],
      [listening, tracking],
    ]) {
      await writer.set('a:k', 1, { tags: ['t'] });
      await until(async () => (await reader.get('a:k')) === 1 && reader.getSync('a:k') === 1);
      await invalidate(writer);
      await dropped(reader, 'a:k');
    }
  });

  it('wakes those who wait for a load, and the loader keeps its value', async () => {
    const [namespace, first, second] = await fleet(2);
    const load = heldLoad(first, 'k');
    await load.started;
    const again = vi.fn();
    const waiting = second.wrap('k', again);
    await until(async () => (await outside('GET', `${namespace}::k`)).includes('awaited'));
    await caughtUp(first);
    const joining = first.wrap('k', again);
    load.finish(1);
    expect(await Promise.all([load.answer, waiting, joining])).toEqual([1, 1, 1]);
    expect([first.getSync('k'), second.getSync('k'), again.mock.calls]).toEqual([1, 1, []]);
  });

  it('lets nobody join a load that a delete has overtaken', async () => {
    const [namespace, cache] = await fleet(1);
    const load = heldLoad(cache, 'k');
    await load.started;
    await outside('DEL', `${namespace}::k`);
    await caughtUp(cache);
    expect(await cache.wrap('k', () => 'new')).toBe('new');
    load.finish('old');
    await load.answer;
    expect(await cache.get('k')).toBe('new');
  });

  it('drops no copy at the start of a refresh, and the others once it has landed', async () => {
    const [, refresher, holder] = await fleet(2);
    await refresher.set('k', 'old', '1m');
    await holder.get('k');
    const load = heldLoad(refresher, 'k', { ttl: '1h', refreshThreshold: '2m' });
    await load.started;
    await Promise.all([refresher, holder].map(caughtUp));
    expect([refresher.getSync('k'), holder.getSync('k')]).toEqual(['old', 'old']);
    load.finish('new');
    await dropped(holder, 'k');
    await caughtUp(refresher);
    expect(refresher.getSync('k')).toBe('new');
  });

  it("loses no copy and no load when another process makes a tag's token last longer", async () => {
    const [, cache, other] = await fleet(2);
    const options = { tags: ['t'], ttl: '1m' };
    await cache.set('held', 1, options);
    const load = heldLoad(cache, 'loading', options);
    await load.started;
    await other.set('lasting', 1, { tags: ['t'], ttl: '1d' });
    // The report, and then the reading of the token.
    await caughtUp(cache);
    await caughtUp(cache);
    load.finish(2);
    await load.answer;
    expect([cache.getSync('held'), cache.getSync('loading')]).toEqual([1, 2]);
    await other.invalidateTags(['t']);
    await dropped(cache, 'held');
  });

  it("hears another cache on the same store, and the store's own methods", async () => {
    const store = redisStore(redis.target, { namespace: uniqueName(), tracking: true });
    const [one, two] = [await tracker('', '', { store }), await tracker('', '', { store })];
    await one.set('k', 1);
    await two.get('k');
    await one.set('k', 2);
    await caughtUp(one);
    expect([one.getSync('k'), two.getSync('k')]).toEqual([2, undefined]);
    await store.delete('k');
    await dropped(one, 'k');
  });

  it("does not take a rate limiter's counts for entries", async () => {
    const [, cache] = await fleet(1);
    const limiter = createRateLimiter({
      name: 'api',
      store: cache.stores[1],
      limit: 1,
      window: '1m',
    });
    onTestFinished(() => limiter.disconnect());
    const outcomes = [await limiter.consume('a'), await limiter.consume('a')];
    await caughtUp(cache);
    expect([outcomes.map(({ allowed }) => allowed), cache.seen.heard]).toEqual([[true, false], []]);
  });

  it('leaves no copy that differs from Redis after random calls in three processes', async () => {
    const [namespace, ...caches] = await fleet(3);
    const keys = keysUpTo(6);
    let writes = 0;
    const tags = ['t'];
    const calls = [
      (cache, key) => cache.get(key),
      (cache, key) => cache.wrap(key, () => ++writes),
      (cache, key) => cache.wrap(key, () => ++writes, { tags }),
      (cache, key) => cache.wrap(key, () => ++writes, { forceRefresh: true }),
      (cache, key) => cache.set(key, ++writes),
      (cache, key) => cache.set(key, ++writes, { tags, ttl: 60_000 * writes }),
      (cache, key) => cache.increment(key, 1_000_000),
      (cache, key) => cache.touch(key, '1h'),
      (cache, key) => cache.del(key),
      (cache) => cache.invalidateTags(tags),
      (_, key) => outside('DEL', `${namespace}::${key}`),
      (_, key) => outside('SET', `${namespace}::${key}`, `{"value":${++writes}}`),
    ];
    const call = fc.tuple(...[calls, caches, keys].map((each) => fc.constantFrom(...each)));
    const truth = createCache({
      stores: [redisStore(redis.target, { namespace })],
      storeTimeout: 5000,
    });
    onTestFinished(() => truth.disconnect());
    for (const round of fc.sample(fc.array(call, { minLength: 8 }), { seed: 1, numRuns: ROUNDS })) {
      await Promise.all(round.map(([run, cache, key]) => run(cache, key)));
      // The second reading gives a changed token the time to be checked.
      for (let times = 0; times < 2; times++) await Promise.all(caches.map(caughtUp));
      const stored = await truth.mget(keys);
      const copies = caches.map((cache) => keys.map((key, at) => cache.getSync(key) ?? stored[at]));
      expect(copies).toEqual(caches.map(() => stored));
    }
  });

  it('has a gap when a connection is closed, and tracks again on the next', async () => {
    const [namespace, cache] = await fleet(1);
    await cache.set('k', 1);
    for (const node of redis.nodes) await node.command('CLIENT', 'KILL', 'TYPE', 'normal');
    await dropped(cache, 'k');
    expect(cache.seen.gaps).toBeGreaterThan(0);
    await until(async () => (await cache.get('k')) && cache.getSync('k'));
    await outside('DEL', `${namespace}::k`);
    await dropped(cache, 'k');
  });
}

function underFaults() {
  it('drops the copies that its own writes have evicted', async () => {
    const args = ['--maxmemory', '4mb', '--maxmemory-policy', 'allkeys-lru'];
    const server = await owned(startRedis({ args }));
    const cache = await tracker(server.url, 'shop');
    const keys = keysUpTo(200);
    for (const key of keys) await cache.set(key, 'x'.repeat(40_000));
    await caughtUp(cache);
    const stored = (await server.command('KEYS', 'shop::*')).map((name) => name.slice(6));
    expect(stored.length).toBeLessThan(keys.length);
    await until(() => keys.every((key) => stored.includes(key) || !cache.getSync(key)));
  });

  it('drops the copies for which the table of tracked keys has no room', async () => {
    const server = await owned(startRedis({ args: ['--tracking-table-max-keys', '10'] }));
    const cache = await tracker(server.url, 'shop');
    const keys = keysUpTo(100);
    for (const key of keys) await cache.set(key, 1);
    await server.command('DEL', ...keys.map((key) => `shop::${key}`));
    await until(() => keys.every((key) => cache.getSync(key) === undefined));
  });

  it('keeps what it loads for a key that Redis finds expired at the lookup', async () => {
    const server = await owned(startRedis({ args: ['--enable-debug-command', 'yes'] }));
    await server.command('DEBUG', 'SET-ACTIVE-EXPIRE', '0');
    const cache = await tracker(server.url, 'shop');
    await cache.set('k', 'old', 20);
    const storedAt = Date.now();
    await until(() => Date.now() > storedAt + 30);
    await cache.wrap('k', () => 'new');
    await caughtUp(cache);
    expect(cache.getSync('k')).toBe('new');
  });

  it('drops, at the next heartbeat, a value that a full Redis did not take', async () => {
    const server = await owned(startRedis());
    const cache = await tracker(server.url, 'shop');
    await cache.set('stored', 1);
    await server.command('CONFIG', 'SET', 'maxmemory', '1');
    await Promise.all([cache.wrap('loaded', () => 1), cache.set('set', 1)]);
    await Promise.all([dropped(cache, 'loaded'), dropped(cache, 'set')]);
    expect([cache.getSync('stored'), cache.seen.gaps]).toEqual([1, 0]);
  });

  it('keeps such a value while Redis cannot save, and so takes no deletes either', async () => {
    const server = await owned(startRedis());
    const cache = await tracker(server.url, 'shop');
    await breakSaving(server);
    await cache.wrap('k', () => 1);
    const refusals = async () =>
      Number(
        /cmdstat_ping:.*rejected_calls=(\d+)/.exec(await server.command('INFO', 'commandstats'))[1],
      );
    const before = await refusals();
    await until(async () => (await refusals()) >= before + 2);
    expect(cache.getSync('k')).toBe(1);
    await server.command('CONFIG', 'SET', 'save', '');
    await dropped(cache, 'k');
  });

  it('tells a cache that its own refused load has removed the entry of a later write', async () => {
    const server = await owned(startRedis());
    const own = openTier(server.url, { tracking: true });
    const heard = listen(own.tier.bus);
    await heard.is('up');
    await own.acquire('k', 'load', 'steal');
    await own.set('k', 'later');
    expect(await own.commit('k', 'load', 'older', { forced: true })).toBe(false);
    expect(await server.command('DBSIZE')).toBe(0);
    expect(heard.texts.filter((text) => !text.includes(own.origin))).toContain(
      encodeMessage('', { keys: ['k'] }),
    );
  });

  it('has a gap when an idle connection falls silent', async () => {
    const server = await owned(startRedis());
    const link = await openLink(server.port);
    const cache = await tracker(link.url, 'shop', { storeTimeout: 1000 });
    await cache.set('k', 1);
    link.blackhole();
    await server.command('DEL', 'shop::k');
    await until(() => cache.health().bus.state === 'down');
    await link.restore();
    await dropped(cache, 'k');
  });

  it('follows a key to another node of a cluster, and goes on without a node that dies', async () => {
    const cluster = await owned(
      startRedisCluster({ args: ['--cluster-require-full-coverage', 'no'] }),
    );
    const cache = await tracker({ rootNodes: cluster.rootNodes }, 'shop');
    await cache.set('k', 1);
    const sizes = await Promise.all(cluster.nodes.map((node) => node.command('DBSIZE')));
    const from = cluster.nodes[sizes.indexOf(1)];
    const to = cluster.nodes.find((node) => node !== from);
    await moveSlots(cluster, [slotOf('shop::k')], from, to);
    await dropped(cache, 'k');
    await from.kill();
    await until(() => cache.seen.gaps > 0 && cache.health().bus.state === 'up');
    await until(async () => (await cache.get('k')) && cache.getSync('k'));
    await to.command('DEL', 'shop::k');
    await dropped(cache, 'k');
  });

  it('tracks on the new primary after a Sentinel failover', { timeout: 90_000 }, async () => {
    const { name, sentinelRootNodes, primary, replica } = await owned(startRedisSentinel());
    const cache = await tracker({ name, sentinelRootNodes }, 'shop');
    await cache.set('k', 1);
    await primary.kill();
    await until(async () => {
      await cache.set('after', 1);
      return (await replica.command('EXISTS', 'shop::after')) && cache.health().bus.state === 'up';
    }, 60_000);
    await dropped(cache, 'k');
    await until(async () => (await cache.get('after')) && cache.getSync('after'));
    await replica.command('DEL', 'shop::after');
    await dropped(cache, 'after');
  });

  it('keeps no process alive', async () => {
    const server = await owned(startRedis());
    const script = new URL('./tracking-exit.ts', import.meta.url);
    expect(await runScript(script, [server.url])).toMatchObject({ code: 0, stdout: '1\n' });
  });
}

// Redis 6 has only the way back to the broadcast to test.
if (hasTracking) {
  for (const layout of Object.keys(LAYOUTS)) {
    describeWith('redis-server', `tracking on ${layout}`, () => onLayout(layout));
  }
  describeWith('redis-server', 'tracking', underFaults);
}

describeWith('redis-server', 'a store that asks for tracking', () => {
  const lacking = {
    'has no RESP3': async (server) =>
      (await owned(startRedisProxy(server.port, { refuse: [outright('HELLO')] }))).url,
    'is too old, or does not allow it': async (server) => {
      if (!hasTracking) return server.url;
      await server.addUser('plain', ['~*', '&*', '+@all', '-client|tracking']);
      return `redis://plain:password@127.0.0.1:${server.port}`;
    },
  };

  it.each(Object.keys(lacking))(
    'falls back on the broadcast if the server %s, and says so',
    async (lack) => {
      const server = await owned(startRedis());
      const cache = await tracker(await lacking[lack](server), 'shop');
      const said = [expect.stringMatching(/does not track keys.*broadcast/)];
      expect([warnings, cache.health().tiers[1].warnings]).toEqual([said, said]);
      await cache.set('k', 1);
      expect([cache.getSync('k'), cache.seen.gaps]).toEqual([1, 0]);
      await openCache(server.url, 'shop').del('k');
      await dropped(cache, 'k');
    },
  );

  it('does not take a refused login or database for that', async () => {
    const server = await owned(startRedis({ password: 'secret' }));
    for (const url of [`redis://:wrong@127.0.0.1:${server.port}`, `${server.url}/99`]) {
      await expect(tracker(url, 'shop')).rejects.toThrow(/login|DB index/);
    }
    expect(warnings).toEqual([]);
  });
});

describe('the tracking option', () => {
  it('must be a boolean', () => {
    expect(() => redisStore('redis://127.0.0.1:1', { tracking: 'yes' })).toThrow(/tracking/);
  });

  it('is said to have no effect beside a bus option', () => {
    const store = redisStore('redis://127.0.0.1:1', { tracking: true });
    const cache = createCache({ stores: [store], bus: false });
    expect(cache.health().tiers[0].warnings).toEqual([expect.stringContaining('no effect')]);
  });
});
