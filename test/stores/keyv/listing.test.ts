import { expect, it } from 'vitest';
import { createCache } from '../../../src/index.js';
import { prefixPattern } from '../../../src/tier/pattern.js';
import { sorted } from '../../cache/setup.js';
import { Keyv, keyvMajor } from '../../support/keyv.js';
import { collect, openTier } from '../../support/store-contract-tier.js';
import { FlakyAdapter } from './adapter.js';

/** It pages by offset and ignores the namespace, as some adapters do. */
class IterableAdapter extends FlakyAdapter {
  opts = { dialect: 'mongo' };

  async *iterator() {
    for (let offset = 0; offset < this.rows.size; offset += 10) {
      if (this.fault === 'emit') return void this.emit('error', this.error);
      yield* [...this.rows].slice(offset, offset + 10);
    }
  }
}

const numbered = (prefix) => Array.from({ length: 1100 }, (_, at) => `${prefix}${at}`);

it('lists, deletes by pattern and clears a namespace through an iterator', async () => {
  const store = new IterableAdapter();
  const cache = createCache({ stores: [new Keyv({ store, namespace: 'app:v1' })] });
  const keys = ['kept', ...numbered('a:'), ...numbered('users:')];
  await cache.mset(keys.map((key) => ({ key, value: 1 })));
  expect(await sorted(cache.keys())).toEqual(keys.toSorted());
  await cache.deleteByPattern('a:*');
  await cache.namespace('users').clear();
  expect(store.rows.size).toBe(1);
  expect(await sorted(cache.keys())).toEqual(['kept']);
});

it("still clears with the adapter's own method, which a repair may not use", async () => {
  const store = new IterableAdapter();
  const { tier, clear } = openTier(new Keyv({ store, namespace: '' }));
  await clear();
  expect([store.calls, tier.ownsData]).toEqual([['clear'], false]);
});

it('fails a listing that ends with an error event', async () => {
  const store = new IterableAdapter();
  const { tier, fill } = openTier(new Keyv({ store }));
  await fill(['k']);
  store.fault = 'emit';
  await expect(collect(tier.deleteMatching(prefixPattern('')))).rejects.toBe(store.error);
});

if (keyvMajor === 5) {
  it("passes over others' rows", async () => {
    const store = new IterableAdapter();
    store.rows.set('not-keyv:k', 'not JSON');
    const { tier, fill } = openTier(new Keyv({ store }));
    await fill(['mine']);
    expect(await collect(tier.deleteMatching(prefixPattern('')))).toEqual(['mine']);
    expect([...store.rows.keys()]).toEqual(['not-keyv:k']);
  });

  it('uses an iterator that the Keyv was given', async () => {
    const store = new FlakyAdapter();
    const keyv = new Keyv({ store, useKeyPrefix: false });
    keyv.iterator = async function* () {
      yield* store.rows;
    };
    const { tier, fill } = openTier(keyv);
    await fill(['a', 'b']);
    expect(await collect(tier.keys(prefixPattern('a')))).toEqual(['a']);
  });
}
