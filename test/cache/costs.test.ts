// What a call costs, in counts. Unlike times, they do not depend on the machine.
import { promiseHooks } from 'node:v8';
import { createKeyv } from '@keyv/redis';
import { createCache as createCacheManager } from 'cache-manager';
import { Keyv } from 'keyv';
import { afterAll, beforeAll, expect, it, onTestFinished, vi } from 'vitest';
import { createCache, memoryStore } from '../../src/index.js';
import { redisStore } from '../../src/stores/redis/index.js';
import { runScript } from '../support/async.js';
import { itemsOf, keysUpTo } from '../support/fake-fleet.js';
import { startRedis } from '../support/servers.js';
import { describeWith } from '../support/suites.js';

async function promisesOf(call) {
  let count = 0;
  const stop = promiseHooks.onInit(() => count++);
  await call();
  stop();
  return count;
}

describeWith('redis-server', 'a plain miss', () => {
  let redis;
  let keys = 0;
  beforeAll(async () => {
    redis = await startRedis();
  });
  afterAll(() => redis.stop());

  /** Gives a function that makes one miss, on a cache that has connected. */
  async function open(stores, create = createCache) {
    const cache = create({ stores, ttl: 60_000 });
    onTestFinished(() => cache.disconnect());
    const miss = (value = { id: 1 }) => cache.wrap(`k${keys++}`, async () => value);
    for (let warm = 0; warm < 3; warm++) await miss();
    return miss;
  }

  it('reads each Keyv once', async () => {
    const stores = [new Keyv({ stats: true }), createKeyv(redis.url)];
    stores[1].stats.enabled = true;
    const miss = await open(stores);
    for (const { stats } of stores) stats.reset();
    await miss();
    expect(stores.map(({ stats }) => [stats.misses, stats.sets])).toEqual([
      [1, 1],
      [1, 1],
    ]);
  });

  it.each([
    ['two Keyvs', () => [new Keyv(), createKeyv(redis.url)]],
    ['memory and redisStore', () => [memoryStore(), redisStore(redis.url, { namespace: 'own' })]],
  ])('serializes its value once on %s', async (_name, stores) => {
    const miss = await open(stores());
    const toJSON = vi.fn(() => ({ id: 1 }));
    await miss({ toJSON });
    expect(toJSON).toHaveBeenCalledOnce();

    const plain = { id: 2 };
    const stringify = vi.spyOn(JSON, 'stringify');
    onTestFinished(() => stringify.mockRestore());
    await miss(plain);
    expect(
      stringify.mock.calls.filter(([data]) => data?.value === plain || data === 2),
    ).toHaveLength(1);
  });

  it.each([
    ['a Map and Redis', () => [new Keyv(), createKeyv(redis.url)]],
    ['Redis', () => [createKeyv(redis.url)]],
    ['a Map', () => [new Keyv()]],
  ])('makes no more promises than cache-manager does on %s', async (_name, stores) => {
    const counts = [];
    for (const create of [createCache, createCacheManager]) {
      const miss = await open(stores(), create);
      let total = 0;
      for (let run = 0; run < 100; run++) total += await promisesOf(miss);
      counts.push(total);
    }
    expect(counts[0]).toBeLessThanOrEqual(counts[1]);
  });
});

it('makes as many promises for each flush, however many calls there are', async () => {
  async function perFlush(count) {
    const cache = createCache({ stores: [memoryStore(), new Keyv()], nonBlocking: true });
    const write = (key) => [cache.set(key, 1, { tags: [key] }), cache.flush()];
    return (await promisesOf(() => Promise.all(keysUpTo(count).flatMap(write)))) / count;
  }
  expect(await perFlush(1000)).toBeLessThan(1.1 * (await perFlush(100)));
});

it('reads the token of a tag once for all the values of an mset', async () => {
  const keyv = new Keyv({ stats: true });
  await createCache({ stores: [keyv] }).mset(itemsOf(keysUpTo(3000)), { tags: ['a', 'b'] });
  expect(keyv.stats.hits + keyv.stats.misses).toBe(2);
});

it('takes an mset of 30,000 tagged values in a small heap, and yields meanwhile', async () => {
  const script = new URL('./tagged-mset.ts', import.meta.url);
  const { stdout, stderr } = await runScript(script, [], {
    execArgv: ['--max-old-space-size=256'],
  });
  expect(stderr).toBe('');
  const { found, iterations } = JSON.parse(stdout);
  expect(found).toBe(30_000);
  expect(iterations).toBeGreaterThanOrEqual(30);
});
