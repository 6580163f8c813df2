import { afterAll, afterEach, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { createCache, memoryStore } from '../../../src/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';
import { pause, until } from '../../support/async.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { openCache, openLink, uniqueName } from './harness.js';

const LONG_TEXT = 'compressible '.repeat(1000);

describeWith('redis-server', 'add, take and increment on Redis', () => {
  let redis;
  beforeAll(async () => {
    redis = await startRedis();
  });
  afterAll(() => redis.stop());
  afterEach(() => void vi.useRealTimers());

  function open(namespace = uniqueName(), options = {}) {
    const stores = [memoryStore(), redisStore(redis.url, { namespace, compress: true })];
    const cache = createCache({ stores, storeTimeout: 5000, ...options });
    onTestFinished(() => cache.disconnect());
    return cache;
  }

  /** The result of `call`, and how many scripts and batched reads it ran. */
  async function counted(call) {
    await redis.command('CONFIG', 'RESETSTAT');
    const result = await call();
    const stats = String(await redis.command('INFO', 'commandstats'));
    const runs = [...stats.matchAll(/cmdstat_(?:eval\w*|mget):calls=(\d+)/g)];
    return [result, runs.reduce((sum, [, calls]) => sum + Number(calls), 0)];
  }

  it.each([
    ['a plain entry', {}, 0],
    ['a TTL', { ttl: '1h' }, 0],
    ['a stale window', { ttl: '1h', staleWhileRevalidate: '1h' }, 0],
    ['metadata', { metadata: { note: 'a "quoted" },' } }, 0],
    ['tags, whose tokens take one more', { ttl: '1h', tags: ['a', 'b'] }, 1],
  ])('take one round trip with %s', async (_name, options, forTokens) => {
    const cache = open(uniqueName(), options);
    await cache.increment('warm');
    await cache.take('warm');
    for (const [call, result] of [
      [() => cache.add('lock', 'a'), true],
      [() => cache.add('lock', 'b'), false],
      [() => cache.take('lock'), 'a'],
      [() => cache.add('big', LONG_TEXT), true],
      [() => cache.add('big', 'b'), false],
      [() => cache.take('big'), LONG_TEXT],
      [() => cache.increment('n', 0.1), 0.1],
      [() => cache.increment('n', 0.2), 0.1 + 0.2],
      [() => cache.decrement('n', 7), 0.1 + 0.2 - 7],
    ]) {
      expect(await counted(call), String(call)).toEqual([result, 1 + forTokens]);
    }
    expect(await counted(() => cache.take('absent'))).toEqual([undefined, 1]);
  });

  it.each([
    [1e-7, 1e-9],
    [2 ** 53 - 2, 1],
    [-5, 5],
    [1e15, 0.5],
    [1 / 3, -1e-300],
  ])('store %d + %d exactly, and keep the rest of the entry', async (start, by) => {
    const namespace = uniqueName();
    const cache = open(namespace);
    await cache.set('n', start, { ttl: '1h', tags: ['t'], metadata: { since: new Date(0) } });
    await cache.set('plain', start, '1h');
    for (const key of ['n', 'plain']) {
      const { timeLeft, store, tier, ...before } = await cache.getEntry(key);
      expect(await cache.increment(key, by)).toBe(start + by);
      expect(await open(namespace).getEntry(key)).toMatchObject({ ...before, value: start + by });
      expect(await redis.command('PTTL', `${namespace}::${key}`)).toBeGreaterThan(0);
    }
  });

  it.each([['7'], [null], [[1]], [7n], [Number.NaN], [Infinity], [2 ** 53 - 1], [LONG_TEXT]])(
    'refuse to count on what gives no safe number, and leave it (%#)',
    async (value) => {
      const namespace = uniqueName();
      await open(namespace).set('k', value);
      const cache = open(namespace);
      await expect(cache.increment('k')).rejects.toMatchObject({ code: 'NOT_A_NUMBER' });
      expect([await cache.add('k', 1), await cache.take('k')]).toEqual([false, value]);
    },
  );

  describe.each([
    ['stale', (cache) => cache.set('k', 5, { ttl: 1, staleIfError: '1h' }).then(() => pause(5))],
    ['expired by a call', (cache) => cache.set('k', 5, '1h').then(() => cache.expire('k'))],
    ['without a TTL, and expired', (cache) => cache.set('k', 5).then(() => cache.expire('k'))],
    [
      'invalidated',
      (cache) => cache.set('k', 5, { tags: ['t'] }).then(() => cache.invalidateTags(['t'])),
    ],
    ['a cached undefined', (cache) => cache.wrap('k', () => undefined, { negativeTtl: '1h' })],
    [
      'being loaded',
      (cache) => new Promise((loading) => cache.wrap('k', () => new Promise(loading))),
    ],
    ['not JSON', (_cache, name) => redis.command('SET', name, 'junk')],
    [
      'of a later format',
      (_, name) => redis.command('SET', name, '{"value":5,"tierkeep":{"v":9}}'),
    ],
    ['a hash', (_cache, name) => redis.command('HSET', name, 'field', 5)],
  ])('count a key that is %s as free', (_name, prepare) => {
    it('in each of them', async () => {
      const namespace = uniqueName();
      const [writer, cache] = [open(namespace), open(namespace)];
      for (const each of [writer, cache]) each.on('error', () => {});
      for (const [call, result, left] of [
        [() => cache.take('k'), undefined, undefined],
        [() => cache.add('k', 'own'), true, 'own'],
        [() => cache.increment('k'), 1, 1],
      ]) {
        await writer.del('k');
        await prepare(writer, `${namespace}::k`);
        expect([await call(), await cache.get('k')], String(call)).toEqual([result, left]);
      }
    });
  });

  describe.each([6000, -6000, 45_000])("with this host's clock %i ms ahead", (skew) => {
    const skewClock = () =>
      vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + skew, shouldAdvanceTime: true });

    it.each([
      ['a TTL', {}],
      ['a stale window', { staleIfError: '1h' }],
      ['tags', { tags: ['t'] }],
    ])('a lock and a counter with %s stay live', async (_name, more) => {
      const namespace = uniqueName();
      const [right, wrong] = [0, 1].map(() => open(namespace, { ttl: '5s', ...more }));
      await Promise.all([right.add('job', 'a'), right.increment('n')]);
      skewClock();
      expect([await wrong.add('job', 'b'), await wrong.increment('n')]).toEqual([false, 2]);
      expect(await wrong.take('job')).toBe('a');
    });

    it('a lock in its stale window is free', async () => {
      const cache = open(uniqueName(), { staleIfError: '1h' });
      await cache.add('job', 'a', 1);
      await pause(10);
      skewClock();
      expect(await cache.add('job', 'b', '5s')).toBe(true);
    });
  });

  it.each([{}, { tags: ['t'] }])('settle from afar beside a busy process (%o)', async (options) => {
    const namespace = uniqueName();
    const link = await openLink(redis.port);
    link.shape({ roundTrip: 50 });
    const [near, far] = [redis.url, link.url].map((url) => openCache(url, namespace, options));
    let calls = 0;
    let busy = true;
    const hammering = (async () => {
      for (; busy; calls++) await near.increment('n');
    })();
    await until(() => calls > 0);
    try {
      for (let call = 0; call < 3; call++) await far.increment('n', 1_000_000);
    } finally {
      busy = false;
      await hammering;
    }
    expect(await near.take('n')).toBe(3_000_000 + calls);
  });

  it('let an increment with unstorable metadata fail alone', async () => {
    const cache = open();
    const calls = [{ metadata: { run() {} } }, {}, {}].map((more) => cache.increment('n', 1, more));
    const results = await Promise.allSettled(calls);
    expect(results.map(({ value, reason }) => value ?? reason.code)).toEqual([
      'UNSTORABLE_VALUE',
      1,
      2,
    ]);
  });
});
