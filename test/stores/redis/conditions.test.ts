import { connect } from 'node:net';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { createCache } from '../../../src/index.js';
import { createRateLimiter } from '../../../src/rate-limit/index.js';
import { pause, settle, until } from '../../support/async.js';
import { itemsOf, keysUpTo } from '../../support/fake-fleet.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { openCache, openLink, openStore, uniqueName } from './harness.js';

const block = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

describeWith('redis-server', 'a Redis that works, under the default timeout', () => {
  let redis;
  beforeAll(async () => {
    redis = await startRedis();
  });
  afterAll(() => redis.stop());

  /** A cache with Redis as its only tier, behind a link of this shape. */
  async function open(shape = {}) {
    const link = await openLink(redis.port);
    const namespace = uniqueName();
    const store = openStore(link.url, { namespace });
    const cache = createCache({ stores: [store] });
    onTestFinished(() => cache.disconnect());
    await cache.ready();
    link.shape(shape);
    const faults = [];
    for (const name of ['error', 'tierDown']) cache.on(name, ({ error }) => faults.push(error));
    const exists = (...keys) => redis.command('EXISTS', ...keys.map((k) => `${namespace}::${k}`));
    return { cache, link, store, faults, exists };
  }

  it('stores and finds 500 values of 20 kB at once, at 12.5 MB/s', async () => {
    const { cache, faults } = await open({ bytesPerSecond: 12_500_000 });
    const keys = keysUpTo(500);
    await Promise.all(keys.map((key) => cache.set(key, 'x'.repeat(20_000))));
    const values = await Promise.all(keys.map((key) => cache.get(key)));
    expect([values.filter(Boolean).length, faults]).toEqual([500, []]);
  });

  it('serves a 10 MB entry at 12.5 MB/s, and fails no call beside it', async () => {
    const { cache, store, faults } = await open({ bytesPerSecond: 12_500_000 });
    const limiter = createRateLimiter({ name: 'api', store, limit: 1e6, window: '1m' });
    await cache.set('small', 1);
    const beside = [];
    const calling = setInterval(() => {
      beside.push(Promise.all([cache.get('small'), cache.set('w', 1), limiter.consume('user')]));
    }, 50);
    onTestFinished(() => clearInterval(calling));
    await cache.set('big', 'x'.repeat(10_000_000));
    expect((await cache.get('big'))?.length).toBe(10_000_000);
    clearInterval(calling);
    const failed = (await Promise.all(beside)).filter(([hit, , { degraded }]) => !hit || degraded);
    expect([failed, faults]).toEqual([[], []]);
  });

  it('deletes, sets and counts while the event loop is blocked on every turn', async () => {
    const { exists, faults, store } = await open();
    const keys = keysUpTo(5);
    // Not through the link, which would be blocked too.
    const cache = openCache(redis.url, store.namespace, { storeTimeout: 500 });
    cache.on('error', ({ error }) => faults.push(error));
    await cache.mset(itemsOf(keys));
    await cache.increment('n');
    let blocking = true;
    const blocked = (async () => {
      while (blocking) await settle().then(() => block(600));
    })();
    const calls = [...keys.map((key) => cache.del(key)), cache.set('s', 1), cache.increment('n')];
    const results = await Promise.allSettled(calls);
    blocking = false;
    await blocked;
    expect([await exists(...keys), await exists('s'), faults]).toEqual([0, 1, []]);
    expect(results.at(-1).value).toBe(2);
  });

  it('stores 5,000 loads that end together, 50 ms away', async () => {
    const { cache, faults, exists } = await open({ roundTrip: 50 });
    const keys = keysUpTo(5000);
    const waiting = [];
    const calls = keys.map((key) => cache.wrap(key, () => new Promise((end) => waiting.push(end))));
    await until(() => waiting.length === keys.length);
    for (const end of waiting) end('v');
    await Promise.all(calls);
    expect([await exists(...keys), faults]).toEqual([5000, []]);
    expect(new Set(await cache.mget(keys))).toEqual(new Set(['v']));
  });

  describe('that closed the connection while the process was frozen', () => {
    async function thawed() {
      const namespace = uniqueName();
      const store = openStore(redis.url, { namespace });
      const cache = createCache({ stores: [store] });
      onTestFinished(() => cache.disconnect());
      cache.on('error', () => {});
      await cache.mset(itemsOf(['a', 'b']));
      // Redis runs the command during the block, so the close is not seen before the next call.
      const killer = connect(redis.port, '127.0.0.1');
      await new Promise((connected) => killer.once('connect', connected));
      killer.write('CLIENT KILL TYPE normal\r\n');
      block(200);
      killer.destroy();
      const stored = async (key) => {
        const text = await redis.command('GET', `${namespace}::${key}`);
        return text ? JSON.parse(text).value : undefined;
      };
      return { cache, stored };
    }

    it.each([
      ['del', (cache) => cache.del('a'), true, undefined],
      ['set', (cache) => cache.set('a', 'new'), 'new', 'new'],
      ['get', (cache) => cache.get('a'), 'v', 'v'],
      ['wrap', (cache) => cache.wrap('a', () => 'loaded'), 'v', 'v'],
      ['keys', async (cache) => (await cache.keys('a*').next()).value, 'a', 'v'],
      ['clear', (cache) => cache.clear(), true, undefined],
      ['deleteByPrefix', (cache) => cache.deleteByPrefix('a'), 1, undefined],
      [
        'del beside an increment',
        (cache) => void cache.increment('n').catch(() => {}) ?? cache.del('a'),
        true,
        undefined,
      ],
    ])('carries out %s within the call', async (_name, call, result, left) => {
      const { cache, stored } = await thawed();
      expect(await call(cache)).toBe(result);
      const { pendingRepairs } = cache.health().tiers[0];
      expect([pendingRepairs, await stored('a')]).toEqual([0, left]);
    });
  });

  it('publishes nothing for 2,000 cold loads, but tells a process that waits', async () => {
    const namespace = uniqueName();
    const [cache, other] = [openCache(redis.url, namespace), openCache(redis.url, namespace)];
    await Promise.all([cache.ready(), other.ready()]);
    const published = async () =>
      Number(/cmdstat_publish:calls=(\d+)/.exec(await redis.command('INFO', 'all'))?.[1] ?? 0);
    await redis.command('CONFIG', 'RESETSTAT');
    await Promise.all(keysUpTo(1000).map((key) => cache.wrap(key, () => 1)));
    const options = { tags: ['t'], ttl: '1h', nonBlocking: true };
    await Promise.all(keysUpTo(1000, 'tagged').map((key) => cache.wrap(key, () => 1, options)));
    await cache.wrap('missing', () => undefined);
    await cache.flush();
    expect(await published()).toBe(0);

    let waiting;
    await cache.wrap('awaited', async () => {
      waiting = other.wrap('awaited', () => 'own');
      await until(async () =>
        / awaited /.test(await redis.command('GET', `${namespace}::awaited`)),
      );
      await pause(50);
      return 'held';
    });
    expect([await waiting, await published()]).toEqual(['held', 1]);
  });

  it('lets the tokens of entries with no TTL run out', async () => {
    const namespace = uniqueName();
    const cache = openCache(redis.url, namespace);
    const keys = keysUpTo(20);
    await cache.mset(keys.map((key) => ({ key, value: 1, tags: [key] })));
    await cache.wrap('loaded', () => 1, { tags: ['loaded'] });
    await cache.mdel([...keys, 'loaded']);
    const left = await redis.command('KEYS', `${namespace}::*`);
    const lives = await Promise.all(left.map((key) => redis.command('TTL', key)));
    expect(lives.filter((life) => life > 0 && life <= 60 * 86_400)).toHaveLength(21);
  });
});
