import { createRequire } from 'node:module';
import { KeyvAdapter as OriginalAdapter } from 'cache-manager';
import { CacheableMemory, KeyvCacheableMemory } from 'cacheable';
import { Keyv as Keyv5 } from 'keyv';
import { LRUCache } from 'lru-cache';
import { describe, expect, it } from 'vitest';
import { KeyvAdapter, toKeyv } from '../../../src/stores/keyv/index.js';
import { prefixPattern } from '../../../src/tier/pattern.js';
import { Keyv, KeyvRedis, keyvMajor } from '../../support/keyv.js';
import { collect, openTier } from '../../support/store-contract-tier.js';
import { FlakyAdapter } from './adapter.js';

const refusal = (text) =>
  expect.objectContaining({ code: 'INVALID_STORE', message: expect.stringContaining(text) });

function legacyStore(calls = []) {
  const rows = new Map();
  const methods = {
    get: (key) => rows.get(key) ?? null,
    mget: (...keys) => keys.map((key) => rows.get(key) ?? null),
    set: (key, value) => void rows.set(key, value),
    del: (key) => void rows.delete(key),
    mdel: (...keys) => void keys.map((key) => rows.delete(key)),
    keys: () => [...rows.keys()],
    reset: () => rows.clear(),
    on() {},
    disconnect() {},
  };
  const recorded = Object.entries(methods).map(([name, method]) => [
    name,
    async (...args) => {
      calls.push([name, ...args]);
      return method(...args);
    },
  ]);
  return { name: 'legacy', rows, ...Object.fromEntries(recorded) };
}

describe('toKeyv', () => {
  it('returns a Keyv as it is, from either build', () => {
    const CommonJsKeyv = createRequire(import.meta.url)('keyv').Keyv;
    for (const keyv of [new Keyv(), new CommonJsKeyv()]) expect(toKeyv(keyv, 0)).toBe(keyv);
  });

  it.each([
    ['a Map', () => new Map(), true],
    ['an lru-cache', () => new LRUCache({ max: 10 }), true],
    ['an adapter', () => new FlakyAdapter(), false],
  ])('wraps %s, once', async (_, make, inProcess) => {
    const store = make();
    expect(toKeyv(store, 0).store).toBe(store);
    expect(toKeyv(store, 1)).toBe(toKeyv(store, 0));
    const { tier, fill, values } = openTier(store);
    await fill(['k']);
    expect(await values('k')).toEqual(['k']);
    expect(tier.inProcess).toBe(inProcess);
  });

  it.each([CacheableMemory, KeyvCacheableMemory])('knows that a %o is in memory', async (Store) => {
    const keyv = new Keyv({ store: new Store({ lruSize: 10 }), namespace: 'shop' });
    const { tier, fill, values, clear } = openTier(keyv);
    await fill(['a', 'b']);
    expect(tier.inProcess).toBe(true);
    expect((await collect(tier.keys(prefixPattern('')))).sort()).toEqual(['a', 'b']);
    await clear();
    expect(await values('a', 'b')).toEqual([undefined, undefined]);
  });

  it("keeps a bare adapter's namespace", () => {
    const adapter = Object.assign(new FlakyAdapter(), { namespace: 'shop' });
    expect(toKeyv(adapter, 0).namespace).toBe('shop');
  });

  it.each([
    [undefined, 'stores[2] is undefined, not a store'],
    ['redis://user:secret@127.0.0.1', '"redis://***@127.0.0.1", not a store'],
    [{ get() {} }, 'is an object, not a store'],
    [Promise.resolve(), 'Await it'],
    [() => new Map(), 'Call it'],
    [legacyStore(), 'new KeyvAdapter(store)'],
  ])('refuses %o with the fix', (store, text) => {
    expect(() => toKeyv(store, 2)).toThrow(refusal(text));
  });

  it('refuses an adapter for Keyv 6 outside a Keyv 6', () => {
    const adapter =
      keyvMajor === 6
        ? new KeyvRedis('redis://127.0.0.1:1')
        : Object.assign(new FlakyAdapter(), { capabilities: { expires: true } });
    expect(() => toKeyv(adapter, 'store')).toThrow(refusal('store is an adapter for Keyv 6'));
    expect(() => toKeyv(new Keyv5({ store: adapter }), 0)).toThrow(refusal('@keyv/redis@5'));
  });

  it('refuses a Keyv whose adapter another Keyv has moved to its namespace', () => {
    const store = new KeyvRedis('redis://127.0.0.1:1');
    const first = new Keyv({ store, namespace: 'a', useKeyPrefix: false });
    const second = new Keyv({ store, namespace: 'b', useKeyPrefix: false });
    expect(() => toKeyv(first, 0)).toThrow(refusal('an adapter of its own'));
    expect(toKeyv(second, 0)).toBe(second);
  });
});

describe('KeyvAdapter', () => {
  it("makes the same calls and gives the same answers as cache-manager's", async () => {
    async function exercise(Adapter) {
      const calls = [];
      const adapter = new Adapter(legacyStore(calls));
      const answers = [
        adapter.on('error', String) === adapter,
        ...[await adapter.set('a', 'x', 5), await adapter.set('b', 0)],
        ...[await adapter.get('a'), await adapter.get('b'), await adapter.get('c')],
        ...[await adapter.has('a'), await adapter.has('c'), await adapter.getMany(['a', 'c'])],
        ...[await adapter.delete('c'), await adapter.deleteMany(['a', 'c'])],
        ...[await adapter.clear(), await adapter.disconnect()],
      ];
      return { calls, answers };
    }
    expect(await exercise(KeyvAdapter)).toEqual(await exercise(OriginalAdapter));
  });

  it('makes a legacy store a tier', async () => {
    const { tier, fill, values, del } = openTier(
      new Keyv({ store: new KeyvAdapter(legacyStore()) }),
    );
    await fill(['a', 'b', 'c']);
    await tier.apply([del('a'), del('b')]);
    expect(await values('a', 'b', 'c')).toEqual([undefined, undefined, 'c']);
    expect(tier.ownsData).toBe(false);
  });

  it('clears its own keys in a store that has no reset', async () => {
    const store = { ...legacyStore(), reset: undefined };
    store.rows.set('other', 1);
    const { fill, clear } = openTier(new KeyvAdapter(store));
    await fill(['k']);
    await clear();
    expect([...store.rows.keys()]).toEqual(['other']);
  });

  it('refuses what is not a store', () => {
    expect(() => new KeyvAdapter(Promise.resolve())).toThrow(/cache-manager 5/);
  });
});
