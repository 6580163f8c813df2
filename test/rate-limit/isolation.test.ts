import { beforeEach, expect, test } from 'vitest';
import { memoryStore } from '../../src/stores/memory/index.js';
import { Keyv } from '../support/keyv.js';
import { onEveryStore } from './stores.js';
import { admitted, fakeDate, limiterFor, skip } from './support.js';

beforeEach(fakeDate);

const LONG = 'x'.repeat(5000);
const TEXTS = ['a', 'A', 'a ', 'a:b', 'b', 'a%3Ab', '{a}', '*', '#probe', '\0', 'é', '__proto__'];

onEveryStore((createStore) => {
  test('no two names or keys share state, whatever they hold', async () => {
    const store = createStore();
    const keys = [...TEXTS, '', 'b:a', '\ud800', '\ud801', '"]]--', `${LONG}1`, `${LONG}2`];
    const limiters = [...TEXTS, LONG].map((name) =>
      limiterFor({ name, store, limit: 1, window: '1m' }),
    );
    const counts = await Promise.all(
      limiters.flatMap((limiter) => keys.map((key) => admitted(limiter, key, 2))),
    );
    expect(new Set(counts)).toEqual(new Set([1]));
    expect(limiters.map((limiter) => limiter.stats().storeErrors)).toEqual(limiters.map(() => 0));
  });

  test('limiters with one name and one store share a limit', async () => {
    const options = { name: 'shared', store: createStore(), limit: 100, window: '1m' };
    const counts = await Promise.all([1, 2, 3].map(() => admitted(limiterFor(options), 7, 300)));
    expect(counts.reduce((sum, count) => sum + count)).toBe(100);
    expect(await admitted(limiterFor(options), '7', 1)).toBe(0);
  });

  test('clearing the store resets no limiter', async () => {
    const store = createStore();
    const limiter = limiterFor({ store, limit: 3, window: '1m' });
    await limiter.consume('k', { cost: 2 });
    await store.set('entry', 1);
    await store.clear();
    expect(await store.get('entry')).toBeUndefined();
    expect(await admitted(limiter, 'k', 3)).toBe(1);
  });

  test('a named rule keeps its state when rules are added or moved', async () => {
    const common = { name: 'moved', store: createStore() };
    const daily = { name: 'daily', limit: 5, window: '1d' };
    await limiterFor({ ...common, rules: [daily] }).consume('k', { cost: 4 });
    const next = limiterFor({ ...common, rules: [{ limit: 9, window: '1s' }, daily] });
    expect(await admitted(next, 'k', 5)).toBe(1);
  });
});

test('limiters without a store share nothing', async () => {
  const options = { name: 'same', limit: 1, window: '1m' };
  expect(await admitted(limiterFor(options), 'k', 2)).toBe(1);
  expect(await admitted(limiterFor(options), 'k', 2)).toBe(1);
});

test("a full memoryStore evicts no limiter's keys, and a limiter none of its entries", async () => {
  const store = memoryStore({ max: 2 });
  const limiter = limiterFor({ store, limit: 1, window: '1m' });
  limiter.consumeSync('k');
  for (const key of ['a', 'b', 'c']) await store.set(key, key);
  for (const key of ['x', 'y', 'z']) limiter.consumeSync(key);
  expect(limiter.consumeSync('k').allowed).toBe(false);
  expect(await store.get('c')).toBe('c');
});

test('a plain Keyv keeps the state for the next process, and says that it is not exact', async () => {
  const data = new Map();
  const start = () => limiterFor({ name: 'a', store: new Keyv(data), limit: 3, window: '1m' });
  await start().consume('k', { cost: 2 });
  const limiter = start();
  expect(limiter.exactAcrossProcesses).toBe(false);
  expect(await admitted(limiter, 'k', 3)).toBe(1);
  expect(() => limiter.consumeSync('k')).toThrow(/await consume/);
});

test('a flood of keys pushes out the least recently used, and is counted', () => {
  const limiter = limiterFor({ limit: 1, window: '1m', maxKeys: 100 });
  limiter.consumeSync('quiet');
  for (let key = 0; key < 10_000; key++) {
    limiter.consumeSync(key);
    expect(limiter.consumeSync('busy').allowed).toBe(key === 0);
  }
  expect(limiter.stats()).toMatchObject({ keys: 100, evictions: 9902 });
  expect(limiter.consumeSync('quiet').allowed).toBe(true);
});

test('new keys clear out expired ones, and peeking adds none', async () => {
  const limiter = limiterFor({ limit: 1, window: 100 });
  for (let key = 0; key < 10_000; key++) {
    limiter.consumeSync(key);
    skip(1);
  }
  const { keys, evictions } = limiter.stats();
  expect(keys).toBeLessThan(400);
  expect(evictions).toBe(0);
  await limiter.peek('new');
  expect(limiter.stats().keys).toBe(keys);
});
