import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { createCache } from '../../../src/index.js';
import { memcachedStore } from '../../../src/stores/memcached/index.js';
import { LIMIT_PREFIX } from '../../../src/tier/keys.js';
import { limiterFor } from '../../rate-limit/support.js';
import { runScript, until } from '../../support/async.js';
import { startMemcached } from '../../support/servers.js';
import { openTier } from '../../support/store-contract-tier.js';
import { describeWith } from '../../support/suites.js';
import { ask } from './ask.js';
import { imitate, listing, relay, startEndpoint, startNode } from './imitations.js';

const keys = Array.from({ length: 100 }, (_, at) => `k${at}`);
const none = (some) => some.map(() => undefined);

/** Each `open` stands for a process. Unless it is given an interval, it does not ask by itself. */
async function startCluster(nodes) {
  const endpoint = await startEndpoint(nodes);
  const namespace = randomUUID();
  const store = (interval = '1h', options = {}) =>
    memcachedStore(endpoint.address, {
      namespace,
      discover: { interval },
      socketTimeout: '1m',
      ...options,
    });
  async function open(...args) {
    const opened = openTier(store(...args));
    await opened.tier.ping();
    return opened;
  }
  /** Makes a change, and gives a process that starts after it. */
  function change(...args) {
    endpoint.list(...args);
    return open();
  }
  return { endpoint, namespace, store, open, change };
}

function split({ tier }, node, all = keys) {
  const on = all.filter((key) => tier.nodeOf(key) === node.address);
  expect(on.length).toBeGreaterThan(0);
  return [on, all.filter((key) => !on.includes(key))];
}

describeWith('memcached', 'a discovered cluster', () => {
  let a, b, c;
  beforeAll(async () => {
    [a, b, c] = await Promise.all([
      startMemcached(),
      startMemcached(),
      startMemcached({ args: ['-B', 'binary'] }),
    ]);
  });
  afterAll(() => Promise.all([a, b, c].map((node) => node.stop())));

  it('follows nodes that come and go, and loses only the keys that move', async () => {
    const { endpoint, open } = await startCluster([a, b]);
    const mine = await open(20);
    await mine.fill(keys);
    endpoint.list([c, b, a]);
    await until(() => mine.tier.nodes().length === 3);
    const [moved, stayed] = split(mine, c);
    expect(await mine.values(...moved, ...stayed)).toEqual([...none(moved), ...stayed]);

    await mine.fill(moved);
    const [lost, kept] = split(mine, a);
    endpoint.list([b, c]);
    await until(() => mine.tier.nodes().length === 2);
    expect(await mine.values(...lost, ...kept)).toEqual([...none(lost), ...kept]);
  });

  describe.each([
    ['an entry', keys],
    ['a limiter record', keys.map((key) => LIMIT_PREFIX + key)],
  ])('%s that moves away and back', (_, all) => {
    it('is gone when a node comes and goes', async () => {
      const { open, change } = await startCluster([a, c]);
      const first = await open();
      await first.fill(all);
      const [moved, stayed] = split(await change([a, b, c]), b, all);
      const last = await change([a, c]);
      for (const { values } of [last, first]) {
        expect(await values(...moved, ...stayed)).toEqual([...none(moved), ...stayed]);
      }
      await last.fill(moved);
      expect(await first.values(...moved)).toEqual(moved);
    });

    it('is gone when its node goes and comes', async () => {
      const { open, change } = await startCluster([a, b]);
      const first = await open();
      await first.fill(all);
      const [moved, stayed] = split(first, b, all);
      await (await change([a])).fill(moved);
      const last = await change([a, b]);
      expect(await last.values(...moved, ...stayed)).toEqual([...none(moved), ...stayed]);
    });

    it('is gone if its node has missed a version', async () => {
      const { open, change } = await startCluster([a]);
      await (await open()).fill(all);
      expect(await (await change([a], 3)).values(...all)).toEqual(none(all));
    });

    it('is gone if the history is evicted', async () => {
      const { open, change, namespace } = await startCluster([a]);
      await (await open()).fill(all);
      await change([b]);
      const last = await change([a]);
      expect(await ask(a, `delete ${namespace}#history`)).toBe('DELETED');
      expect(await last.values(...all)).toEqual(none(all));
    });
  });

  it('has a process that has not heard of a change find out with its next call', async () => {
    const { open, change } = await startCluster([a]);
    const [reader, writer, deleter, clearer] = await Promise.all([open(), open(), open(), open()]);
    await reader.fill(keys);
    const ahead = await change([a, b]);
    const [[key]] = split(ahead, b);
    await ahead.tier.apply([ahead.set(key, 'new')]);
    expect(await reader.values(key)).toEqual(['new']);
    expect(await deleter.tier.apply([deleter.del(key)])).toEqual([true]);
    expect(await ahead.values(key)).toEqual([undefined]);
    expect(await writer.fill([key])).toEqual([true]);
    expect(await ahead.values(key)).toEqual([key]);
    await clearer.clear();
    expect(await ahead.values(...keys)).toEqual(none(keys));
  });

  it('tells a node that leaves, for the processes that still read it', async () => {
    const { endpoint, open } = await startCluster([a]);
    const [behind, ahead] = [await open(), await open(20)];
    await behind.fill(['k']);
    endpoint.list([b]);
    await until(() => ahead.tier.nodeOf('k') === b.address);
    expect(await behind.values('k')).toEqual([undefined]);
  });

  it('does not let a write that is made again undo a later write or clear', async () => {
    const { open, change } = await startCluster([a]);
    const [first, second] = [await open(), await open()];
    const ahead = await change([a, b]);
    await Promise.all([first.fill(keys), first.tier.apply(keys.map(first.del))]);
    expect(await ahead.values(...keys)).toEqual(none(keys));
    await Promise.all([second.fill(keys), second.clear()]);
    expect(await ahead.values(...keys)).toEqual(none(keys));
  });

  it('takes no CAS number of one node for that of another', async () => {
    const fresh = await Promise.all([startNode(), startNode()]);
    const { endpoint, namespace, open } = await startCluster([fresh[0]]);
    const mine = await open(20);
    await mine.fill(['k']);
    const { version } = await mine.inspect('k');
    endpoint.list([fresh[1]]);
    await until(() => mine.tier.nodeOf('k') === fresh[1].address);
    await mine.fill(['k']);
    const [one, other] = await Promise.all(fresh.map((node) => ask(node, `mg ${namespace}:k c`)));
    expect(one).toBe(other);
    expect(await mine.tier.apply([mine.swap('k', version, 'late')])).toEqual([false]);
  });

  it('counts and limits through a change, on keys that stay', async () => {
    const { endpoint, store, open } = await startCluster([a]);
    const caches = [20, '1h'].map((every) =>
      createCache({ stores: [store(every)], storeTimeout: '20s' }),
    );
    for (const cache of caches) onTestFinished(() => cache.disconnect());
    const limiter = limiterFor({ store: store(), limit: 5, window: '365d' });
    await Promise.all(keys.map((key) => limiter.consume(key)));
    await Promise.all(caches.flatMap((cache) => keys.map((key) => cache.increment(key))));
    endpoint.list([a, b]);
    const counting = caches.flatMap((cache) => keys.map((key) => cache.increment(key)));
    const [opened] = await Promise.all([open(), ...counting]);
    const [, stayed] = split(opened, b);
    expect(await caches[1].mget(stayed)).toEqual(stayed.map(() => 4));
    const results = await Promise.all(keys.map((key) => limiter.consume(key)));
    expect(new Set(results.map(({ remaining, degraded }) => degraded ?? remaining))).toEqual(
      new Set([3]),
    );
  });

  it('shares items with a fixed list of the same nodes, once it has started empty', async () => {
    const { namespace, open } = await startCluster([a, b]);
    const fixed = openTier(
      memcachedStore([a.address, b.address], { namespace, socketTimeout: '1m' }),
    );
    await fixed.fill(keys);
    const mine = await open();
    expect(await mine.values(...keys)).toEqual(none(keys));
    await fixed.fill(keys.slice(0, 50));
    await mine.fill(keys.slice(50));
    for (const { values } of [mine, fixed]) expect(await values(...keys)).toEqual(keys);
  });

  it('asks early when a node dies, and takes up one that restarts', async () => {
    const [dying, restarting] = await Promise.all([startNode(), startNode()]);
    const { endpoint, store } = await startCluster([dying, restarting]);
    const cache = createCache({ stores: [store()], storeTimeout: '20s' });
    onTestFinished(() => cache.disconnect());
    cache.on('error', () => {});
    const fill = () =>
      cache.mset(
        keys.map((key) => ({ key, value: key })),
        { strict: true },
      );
    await fill();
    await Promise.all([dying.kill(), restarting.restart()]);
    endpoint.list([a, restarting]);
    await until(() => fill().then(() => true));
    expect(await cache.mget(keys)).toEqual(keys);
    expect(cache.health().status).toBe('up');
  });

  it('moves a call on from a silent node that has left', async () => {
    const frozen = await startNode();
    const { endpoint, open } = await startCluster([frozen]);
    const mine = await open(20, { socketTimeout: '8s' });
    frozen.freeze();
    const pending = mine.fill(['k']);
    endpoint.list([a]);
    expect(await pending).toEqual([true]);
    expect(await mine.values('k')).toEqual(['k']);
  });

  it('moves a call on from a node that leaves while its history is being written', async () => {
    let stalls = () => false;
    let isStalled = false;
    const front = await imitate((client, first) => {
      const target = relay(client, first, a);
      client.on('data', (chunk) => {
        isStalled ||= stalls(String(chunk));
        if (isStalled) target.unpipe(client);
      });
    });
    const { endpoint, namespace, open } = await startCluster([front]);
    const mine = await open(20, { socketTimeout: '8s' });
    await ask(a, `delete ${namespace}#history`);
    stalls = (text) => text.startsWith(`ms ${namespace}#history`);
    const pending = mine.values('k');
    await until(() => isStalled);
    endpoint.list([b]);
    expect(await pending).toEqual([undefined]);
  });

  it('keeps its nodes, and warns, while the endpoint gives no list', async () => {
    const { endpoint, open } = await startCluster([a]);
    const { tier, fill, values } = await open(20);
    await fill(['k']);
    endpoint.reply = listing(2, `|127.0.0.1|${b.port} nonsense`);
    await until(() => tier.warnings().length === 1);
    expect(await values('k')).toEqual(['k']);
    endpoint.reply = listing(2, `|127.0.0.1|${b.port} localhost||${a.port}`);
    await until(() => tier.nodes().length === 2);
    expect([tier.nodes(), tier.warnings()]).toEqual([[b.address, `localhost:${a.port}`], []]);
  });

  it('fails rather than read an old entry, if it cannot learn of a change', async () => {
    const { endpoint, open, change } = await startCluster([a]);
    const behind = await open();
    await behind.fill(keys);
    await change([a, b]);
    endpoint.list([a], 1);
    await expect(behind.values(...keys)).rejects.toMatchObject({ code: 'TIER_UNAVAILABLE' });
    endpoint.reply = 'END\r\n';
    expect(await behind.fill(['k'])).toMatchObject([{ code: 'TIER_FAILED' }]);
  });

  it('starts afresh after a minute on a cluster whose version has gone back', async () => {
    vi.useFakeTimers({ toFake: ['Date'] });
    onTestFinished(() => vi.useRealTimers());
    const { endpoint, store, change } = await startCluster([a]);
    await (await change([a], 7)).fill(['k']);
    endpoint.list([a], 1);
    const { values } = openTier(store());
    await expect(values('k')).rejects.toMatchObject({ code: 'TIER_UNAVAILABLE' });
    vi.advanceTimersByTime(60_000);
    expect(await values('k')).toEqual([undefined]);
  });

  it('leaves nothing open after disconnect(), and opens again for a call', async () => {
    const front = await imitate((client, first) => relay(client, first, a));
    const { endpoint, store } = await startCluster([front]);
    const keyv = store(20);
    onTestFinished(() => keyv.disconnect());
    await keyv.set('k', 1);
    endpoint.reply = '';
    const asked = endpoint.firsts.length;
    await until(() => endpoint.firsts.length > asked);
    await keyv.disconnect();
    await until(() => endpoint.open.size + front.open.size === 0, 5000);
    expect(await keyv.get('k')).toBe(1);
  });

  it('keeps no process alive', async () => {
    const { address } = await startEndpoint([await startNode()]);
    const script = new URL('./discovery-exit.ts', import.meta.url);
    expect(await runScript(script, [address])).toMatchObject({ code: 0, stdout: 'stored\n' });
  });

  it('says that a plain memcached is no endpoint', async () => {
    const { values } = openTier(memcachedStore(a.address, { discover: true, socketTimeout: '1m' }));
    await expect(values('k')).rejects.toMatchObject({ code: 'TIER_UNSUPPORTED' });
  });

  it.each([
    ['no nodes', listing(1, ''), 'TIER_FAILED'],
    ['no version', listing('x', '127.0.0.1||1'), 'TIER_FAILED'],
    ['a bad port', listing(1, '127.0.0.1||70000'), 'TIER_FAILED'],
    ['too many nodes', listing(1, '127.0.0.1||1 '.repeat(1001)), 'TIER_FAILED'],
    ['no end', `CONFIG ${'x'.repeat(300_000)}`, 'TIER_FAILED'],
    ['nothing', '', 'TIER_TIMEOUT'],
  ])('fails until it has a list, given %s', async (_, reply, code) => {
    const { endpoint, store } = await startCluster([a]);
    endpoint.reply = reply;
    const { values } = openTier(store('1h', reply ? {} : { socketTimeout: 200 }));
    await expect(values('k')).rejects.toMatchObject({ code });
    endpoint.list([a]);
    expect(await until(() => values('k'))).toEqual([undefined]);
  });
});

it.each([
  ['127.0.0.1:1,127.0.0.1:2', true],
  ['127.0.0.1:1', 'yes'],
  ['127.0.0.1:1', { every: 1 }],
  ['127.0.0.1:1', { interval: 0 }],
  ['127.0.0.1:1', { interval: 'often' }],
])('refuses %j with discover: %j', (nodes, discover) => {
  expect(() => memcachedStore(nodes, { discover })).toThrow(
    expect.objectContaining({ code: expect.stringMatching(/^INVALID_/) }),
  );
});
