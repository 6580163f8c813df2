import { expect, it } from 'vitest';
import { createCache, memoryStore } from '../../src/index.js';
import { Keyv } from '../support/keyv.js';

const KEYS = Array.from({ length: 3500 }, (_, at) => `k${at}`);
const LAST = KEYS.at(-1);
const itemsOf = (value) => KEYS.map((key) => ({ key, value }));
const open = () => createCache({ stores: [memoryStore(), new Keyv()] });

async function turnsDuring(call) {
  let turns = 0;
  let timer = setImmediate(function count() {
    turns++;
    timer = setImmediate(count);
  });
  await call();
  clearImmediate(timer);
  return turns;
}

it('lets the event loop turn during mset, mget and mdel', async () => {
  const cache = open();
  expect(await turnsDuring(() => cache.mset(itemsOf(1)))).toBeGreaterThanOrEqual(3);
  expect(await cache.mget(KEYS)).toEqual(KEYS.map(() => 1));
  expect(await turnsDuring(() => cache.mget(KEYS))).toBeGreaterThanOrEqual(3);
  expect(await turnsDuring(() => cache.mdel(KEYS))).toBeGreaterThanOrEqual(3);
  expect(await cache.mhas(KEYS)).not.toContain(true);
});

it.each([
  ['set', (cache) => cache.set(LAST, 2), 2],
  ['a tagged set', (cache) => cache.set(LAST, 2, { tags: ['t'] }), 2],
  ['del', (cache) => cache.del(LAST), undefined],
  ['clear', (cache) => cache.clear(), undefined],
  ['increment', (cache) => cache.increment(LAST), 2],
  ['a forced load', (cache) => cache.wrap(LAST, () => 2, { forceRefresh: true }), 2],
  ['mset', (cache) => cache.mset(itemsOf(2)), 2],
  ['mdel', (cache) => cache.mdel(KEYS), undefined],
])('keeps a later %s after a large mset', async (_name, write, after) => {
  const cache = open();
  await Promise.all([cache.mset(itemsOf(1)), write(cache)]);
  expect([await cache.get(LAST), await cache.stores[1].get(LAST)].map(Boolean)).toEqual([
    !!after,
    !!after,
  ]);
  expect(await cache.get(LAST)).toBe(after);
});

it('writes nothing if a value in the last slice is refused', async () => {
  const cache = open();
  const items = [...itemsOf(1), { key: 'bad', value: Symbol('unstorable') }];
  await expect(cache.mset(items)).rejects.toMatchObject({ code: 'UNSTORABLE_VALUE' });
  expect(await cache.mhas(KEYS)).not.toContain(true);
});

it('is waited for by flush', async () => {
  const cache = open();
  void cache.mset(itemsOf(1));
  await cache.flush();
  expect(await cache.stores[1].get(LAST)).toBe(1);
});
