// A large `mset` takes many turns of the event loop, and other calls come in between.
import { Keyv } from 'keyv';
import { expect, it } from 'vitest';
import { createCache, memoryStore } from '../../src/index.js';
import { deferred, settle } from '../support/async.js';
import { watch } from '../support/caches.js';
import { itemsOf, keysUpTo } from '../support/fake-fleet.js';

const keys = keysUpTo(2500);

/** A store on `rows`. `before` is awaited ahead of each read and write. */
function storeOn(rows, before = (_method, _key) => undefined) {
  const method = (name) => async (key, row) => {
    await before(name, key);
    const result = rows[name](key, row);
    return name === 'set' ? true : result;
  };
  const [get, set, remove] = ['get', 'set', 'delete'].map(method);
  return new Keyv({ store: { get, set, delete: remove, clear: async () => rows.clear() } });
}

it('is dropped for a tag that is invalidated before its token is read', async () => {
  const cache = createCache({ stores: [memoryStore(), new Keyv()] });
  const items = keys.map((key) => ({ key, value: 1, tags: [key] }));
  await Promise.all([cache.mset(items), cache.invalidateTags([keys.at(-1)])]);
  expect(await cache.mget(keys.slice(-2))).toEqual([1, undefined]);
});

it('is invalidated whole by another process, once its token has been made', async () => {
  const rows = new Map();
  const other = createCache({ stores: [storeOn(rows)] });
  const cache = createCache({ stores: [storeOn(rows)] });
  const writing = cache.mset(itemsOf(keys), { tags: ['t'] });
  while (rows.size === 0) await new Promise(setImmediate);
  await other.invalidateTags(['t']);
  await writing;
  expect((await other.mget(keys)).filter((value) => value !== undefined)).toEqual([]);
});

it('keeps the tags that it was called with', async () => {
  const cache = createCache({ stores: [memoryStore(), new Keyv()] });
  const tags = ['first'];
  const writing = cache.mset(keys.map((key) => ({ key, value: 1, tags })));
  tags[0] = 'second';
  await writing;
  await cache.invalidateTags(['first']);
  expect(await cache.get(keys.at(-1))).toBeUndefined();
});

it('holds up the updates of its own keys, and of no others', async () => {
  const gate = deferred();
  const store = storeOn(new Map(), (_method, key) => key.includes(':tag:') && gate.promise);
  const cache = createCache({ stores: [store], storeTimeout: 60_000 }).namespace('n');
  const writing = cache.mset([...keys, 7].map((key) => ({ key, value: 10, tags: ['t'] })));
  const [own, other] = [watch(cache.increment('7')), cache.increment('other')];
  expect([await other, own.done]).toEqual([1, false]);
  gate.resolve();
  await writing;
  await settle();
  expect(await cache.get(7)).toBe(11);
});

it('does not wait for an earlier update of another key', async () => {
  const gate = deferred();
  const store = storeOn(new Map(), (_method, key) => key.endsWith('slow') && gate.promise);
  const cache = createCache({ stores: [store], storeTimeout: 60_000 });
  const counted = watch(cache.increment('slow'));
  await cache.mset(itemsOf(keys));
  expect(counted.done).toBe(false);
  gate.resolve();
});
