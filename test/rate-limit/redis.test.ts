import { afterAll, beforeAll, beforeEach, expect, onTestFinished, test } from 'vitest';
import { redisStore } from '../../src/stores/redis/index.js';
import { abilitiesOf } from '../../src/tier/abilities.js';
import { until } from '../support/async.js';
import { startLink } from '../support/link.js';
import { startRedis } from '../support/servers.js';
import { describeWith } from '../support/suites.js';
import {
  ALGORITHMS,
  admitted,
  fakeDate,
  interceptScripts,
  limiterFor,
  onOurClock,
  skip,
  tierContext,
} from './support.js';

const PREFIX = 'tierkeep::__tierkeep:limit:v1:api:';

describeWith('redis-server', 'a limiter on Redis', () => {
  let server: Awaited<ReturnType<typeof startRedis>>;
  beforeAll(async () => {
    server = await startRedis();
  });
  beforeEach(async () => void (await server.command('FLUSHALL')));
  afterAll(() => server.stop());

  const limiterOf = (options = {}) =>
    limiterFor({ name: 'api', store: redisStore(server.url), limit: 3, window: '1h', ...options });

  test('sends the calls of one tick together, 32 at most, and repeats a refusal itself', async () => {
    const sizes = [];
    const store = interceptScripts(redisStore(server.url), (evaluate, source, keys, args) => {
      sizes.push(keys.length);
      return evaluate(source, keys, args);
    });
    const limiter = limiterOf({ store, refusalTtl: '1m' });
    expect(await admitted(limiter, 'k', 70)).toBe(3);
    expect(await admitted(limiter, 'k', 70)).toBe(0);
    expect(sizes).toEqual([32, 32, 6]);
  });

  test("goes by Redis's clock, and gives resetAt by ours", async () => {
    const limiter = limiterOf({ refusalTtl: 0 });
    await limiter.consume('k', { cost: 3 });
    fakeDate();
    const { allowed, resetAt, retryAfter } = await limiter.consume('k');
    expect(allowed).toBe(false);
    expect(retryAfter).toBeGreaterThan(3_500_000);
    expect(resetAt).toBe(Date.now() + retryAfter);
  });

  test.each(ALGORITHMS)('%s: every key expires, and only spending makes one', async (algorithm) => {
    const limiter = limiterOf({ algorithm });
    await admitted(limiter, 'spent', 5);
    await limiter.refund('spent');
    await limiter.block('blocked', '2h');
    await limiter.consume('reset');
    await Promise.all([limiter.reset('reset'), limiter.peek('a'), limiter.refund('b')]);
    const keys = (await server.command<string[]>('KEYS', '*')).sort();
    expect(keys).toEqual([`${PREFIX}blocked`, `${PREFIX}spent`]);
    for (const key of keys) {
      const ttl = await server.command<number>('PTTL', key);
      expect(ttl).toBeGreaterThan(3_500_000);
      expect(ttl).toBeLessThanOrEqual(7_200_000);
    }
  });

  test('a busy key holds no more than its window, and its activity stays small', async () => {
    fakeDate();
    const adaptive = { monitoringWindow: '1m', recalculationInterval: 1 };
    const store = onOurClock(redisStore(server.url));
    const limiter = limiterOf({ store, limit: 100, window: '1s', adaptive });
    for (let call = 0; call < 700; call++) {
      await limiter.consume('k', { priority: 'user' });
      skip(100);
    }
    expect(await server.command('HLEN', `${PREFIX}k`)).toBe(10);
    expect(await server.command('HSTRLEN', `${PREFIX}k`, 's')).toBeLessThan(800);
    expect(await server.command('PTTL', `${PREFIX}k`)).toBeGreaterThan(0);
  });

  test("a fixed window's batch is decided in order, whatever its keys hold", async () => {
    const limiter = limiterOf({ algorithm: 'fixed-window', refusalTtl: 0 });
    const other = limiterOf({ algorithm: 'token-bucket' });
    await Promise.all([limiter.block('blocked', '1m'), other.consume('shared')]);
    const keys = ['a', 'a', 'b', 'blocked', 'a', 'shared', 'a', 'b'];
    const results = await Promise.all(keys.map((key) => limiter.consume(key, { detailed: true })));
    expect(results.map((each) => each.allowed && each.remaining)).toEqual([
      2,
      1,
      2,
      false,
      0,
      2,
      false,
      1,
    ]);
    expect(results[0].refillAt).toBe(results[0].resetAt);
    await limiter.consume('shared');
    expect(await other.peek('shared')).toMatchObject({ remaining: 2 });
  });

  test.each(ALGORITHMS)(
    '%s: a key that holds something else starts afresh, and harms no other',
    async (algorithm) => {
      await server.command('SET', `${PREFIX}a`, 'text');
      await server.command('HSET', `${PREFIX}b`, 's', 'text');
      const limiter = limiterOf({ algorithm });
      const codes = [];
      limiter.on('error', (error) => codes.push(error.code));
      const counts = await Promise.all(['a', 'b', 'c'].map((key) => admitted(limiter, key, 5)));
      expect(counts).toEqual([3, 3, 3]);
      expect(codes).toEqual(['UNREADABLE_ENTRY', 'UNREADABLE_ENTRY']);
      expect(limiter.stats().storeErrors).toBe(0);
    },
  );

  test('a full Redis is a store error, and loses no state', async () => {
    const limiter = limiterOf({ onStoreError: 'deny' });
    await limiter.consume('k');
    await server.command('CONFIG', 'SET', 'maxmemory', '1');
    const result = await limiter.consume('k');
    await server.command('CONFIG', 'SET', 'maxmemory', '0');
    expect(result).toMatchObject({ allowed: false, degraded: true });
    await server.command('SCRIPT', 'FLUSH');
    expect(await admitted(limiter, 'k', 5)).toBe(2);
  });

  test.each(['cut', 'freeze'])(
    'counts locally after a %s, and on Redis after it',
    async (fault) => {
      const link = await startLink(server.port);
      onTestFinished(() => link.stop());
      const store = redisStore(`redis://127.0.0.1:${link.port}`);
      const limiter = limiterOf({ store, storeTimeout: 200 });
      await until(async () => (await limiter.block('blocked', '1h')) === true);
      link[fault]();
      for (let round = 0; round < 3; round++) {
        expect(await admitted(limiter, 'k', 5)).toBe(round === 0 ? 3 : 0);
      }
      expect(limiter.stats().storeAvailable).toBe(false);
      await link.restore();
      await until(async () => !(await limiter.peek('k')).degraded);
    },
  );

  test('the store closes with the last cache or limiter that holds it', async () => {
    const link = await startLink(server.port);
    onTestFinished(() => link.stop());
    const store = redisStore(`redis://127.0.0.1:${link.port}`);
    const cacheTier = abilitiesOf(store).createTier(tierContext);
    const [first, second] = [limiterOf({ store }), limiterOf({ store })];
    await first.consume('k');
    await Promise.all([cacheTier.close(), first.disconnect()]);
    expect(link.connections).toBe(1);
    const [result] = await Promise.all([second.consume('k'), second.disconnect()]);
    expect(result).toMatchObject({ remaining: 1 });
    await until(() => link.connections === 0);
  });
});
