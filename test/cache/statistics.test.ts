import fc from 'fast-check';
import { afterEach, expect, test, vi } from 'vitest';
import { HotKeys } from '../../src/cache/hot-keys.js';
import { createCache, memoryStore } from '../../src/index.js';
import { deferred, settle } from '../support/async.js';
import { advance, sorted, twoTiers, useFakeClock } from './setup.js';

useFakeClock();
afterEach(() => vi.restoreAllMocks());

test('reads count per key and per tier, and looking at a key does not count', async () => {
  const { cache, slow } = twoTiers();
  expect(cache.stats()).toMatchObject({ hits: 0, misses: 0, hitRatio: 0 });
  await slow.set('a', 1);
  await cache.mget(['a', 'missing']);
  await cache.get('a');
  await cache.wrap('a', () => 2);
  cache.getSync('a');
  await Promise.all([cache.has('a'), cache.ttl('a'), cache.has('missing'), sorted(cache.keys())]);
  expect(cache.stats()).toMatchObject({
    ...{ hits: 4, misses: 1, hitRatio: 0.8, sets: 0 },
    tiers: [
      { store: 'primary', kind: 'memory', hits: 3, entries: 1 },
      { store: 'secondary:0', kind: 'keyv', hits: 1 },
    ],
  });
});

test('writes count per key, in any namespace, unless they are refused', async () => {
  const cache = createCache({ maxValueBytes: 10 });
  const view = cache.namespace('x');
  await view.set('a', 1);
  await view.mset(['b', 'c', 'd', 'e'].map((key) => ({ key, value: 1 })));
  await Promise.all([
    view.wrap('f', () => 1),
    view.add('g', 1),
    view.add('a', 1),
    view.increment('a'),
  ]);
  await expect(view.set('a', 'x'.repeat(11))).rejects.toThrow();
  await Promise.all([view.del('a'), view.mdel(['b', 'c']), view.take('d')]);
  await view.clear();
  expect(cache.stats()).toMatchObject({ sets: 8, deletes: 7 });
});

test('loads count once with their times, and joined calls as coalesced misses', async () => {
  const [cache, load] = [createCache(), deferred<number>()];
  const clock = vi.spyOn(performance, 'now').mockReturnValue(0);
  const calls = Promise.all([1, 2, 3].map(() => cache.wrap('a', () => load.promise)));
  await settle();
  expect(cache.stats().loads).toMatchObject({ count: 0, running: 1, meanTime: 0 });
  clock.mockReturnValue(30);
  load.resolve(1);
  await calls;
  await expect(cache.wrap('b', () => Promise.reject(new Error('down')))).rejects.toThrow();
  expect(cache.stats()).toMatchObject({
    ...{ misses: 4, coalesced: 2, sets: 1, errors: 0 },
    loads: { count: 2, failures: 1, totalTime: 30, meanTime: 15, maxTime: 30, running: 0 },
  });
});

test('evictions, expirations and errors count without a listener', async () => {
  const cache = createCache({ stores: [memoryStore({ max: 1 })] });
  cache.onHook('afterGet', () => Promise.reject(new Error('bad hook')));
  await cache.set('a', 1);
  await cache.set('b', 1, 10);
  advance(10);
  await cache.get('b');
  expect(cache.stats()).toMatchObject({ evictions: 1, expirations: 1, errors: 1 });
});

test('resetStats starts again, and leaves entries and earlier snapshots alone', async () => {
  const cache = createCache({ hotKeys: 1 });
  const fresh = cache.stats();
  for (const _ of [1, 2]) await cache.wrap('a', () => 1);
  const before = cache.stats();
  cache.resetStats();
  const tiers = [{ ...fresh.tiers[0], entries: 1, bytes: expect.any(Number) }];
  expect(cache.stats()).toEqual({ ...fresh, tiers });
  await cache.get('a');
  expect([fresh.hits, before.hits, cache.stats().hits]).toEqual([0, 1, 1]);
});

test('hot keys are off by default, and count hits and misses when on', async () => {
  expect(createCache().stats()).not.toHaveProperty('hotKeys');
  const cache = createCache({ hotKeys: 2 });
  for (const key of 'abbccc') await cache.wrap(key, () => 1);
  await cache.mget(['b', 'b']);
  expect(cache.stats().hotKeys).toEqual([
    { key: 'b', count: 4 },
    { key: 'c', count: 3 },
  ]);
});

test('a hot key is found among many cold ones, within the stated error', () => {
  const reads = fc.array(fc.oneof(fc.constant(-1), fc.nat(), fc.nat()), {
    minLength: 500,
    maxLength: 2000,
  });
  const property = fc.property(reads, (keys) => {
    const hot = new HotKeys(1);
    for (const key of keys) hot.count(String(key));
    const truth = keys.filter((key) => key === -1).length;
    const [{ key, count }] = hot.hottest();
    expect(key).toBe('-1');
    expect(count).toBeLessThanOrEqual(truth);
    expect(count).toBeGreaterThanOrEqual(truth - keys.length / 20);
  });
  fc.assert(property, { seed: 5, numRuns: 30 });
});

test('tracking hot keys takes bounded memory', () => {
  const hot = new HotKeys(10);
  const heap = () => {
    gc();
    return process.memoryUsage().heapUsed;
  };
  const before = heap();
  for (let key = 0; key < 500_000; key++) hot.count(`key:${key}`);
  expect(heap() - before).toBeLessThan(3_000_000);
  expect(hot.hottest().length).toBeLessThanOrEqual(10);
});
