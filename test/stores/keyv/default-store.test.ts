import { createCache as createOriginal } from 'cache-manager';
import { Keyv } from 'keyv';
import { describe, expect, it, vi } from 'vitest';
import { createCache } from '../../../src/index.js';
import { defaultStore } from '../../../src/stores/keyv/index.js';
import { abilitiesOf } from '../../../src/tier/abilities.js';
import { createEntry } from '../../../src/tier/entry.js';
import { prefixPattern } from '../../../src/tier/pattern.js';
import { deferred } from '../../support/async.js';
import { collect, openTier } from '../../support/store-contract-tier.js';
import { FlakyAdapter } from './adapter.js';

it('stays a memory store while it is only used', async () => {
  const onCustomised = vi.fn();
  const keyv = defaultStore(onCustomised);
  keyv.on('error', () => {});
  await keyv.set('a', 1, 1000);
  await Promise.all([keyv.get('a'), keyv.getMany(['a']), keyv.delete('a'), keyv.clear()]);
  expect(keyv).toBeInstanceOf(Keyv);
  expect(openTier(keyv).tier.kind).toBe('memory');
  expect(onCustomised).not.toHaveBeenCalled();
});

/** Each changes the store, and gives what shows the effect. */
const CHANGES = {
  store(keyv) {
    keyv.store = new FlakyAdapter();
    return () => [...keyv.store.rows];
  },
  'opts.store'(keyv) {
    keyv.opts.store = new Map();
    return () => [...keyv.opts.store];
  },
  hooks(keyv) {
    const heard = [];
    for (const name of ['preSet', 'preGet', 'preDelete']) {
      keyv.hooks.addHandler(name, ({ key }) => heard.push([name, key]));
    }
    return () => heard;
  },
  serializer(keyv) {
    keyv.serialize = (data) => JSON.stringify(data).replace('plain', 'serialized');
    keyv.deserialize = JSON.parse;
    return () => keyv.get('b');
  },
  namespace(keyv) {
    keyv.namespace = 'shop';
    return () => keyv.store.get('shop:b');
  },
  ttl(keyv) {
    keyv.ttl = 60_000;
    return () => keyv.ttl;
  },
  stats(keyv) {
    keyv.stats.enabled = true;
    return () => [keyv.stats.hits, keyv.stats.sets];
  },
  spy(keyv) {
    const spy = vi.spyOn(keyv, 'delete');
    return () => spy.mock.calls;
  },
};

describe.each(Object.entries(CHANGES))('after a change of %s', (_, change) => {
  it("does as cache-manager's default store does", async () => {
    const original = createOriginal();
    const expected = change(original.stores[0]);
    await original.set('a', 'plain', 0);
    await original.set('b', 'plain', 0);
    const value = await original.get('a');
    await original.del('a');

    const offered = [];
    const keyv = defaultStore(() => offered.push(abilitiesOf(keyv)));
    const effect = change(keyv);
    expect(offered).toEqual([undefined]);
    const { tier, set, del, values } = openTier(keyv);
    await tier.apply([set('a', 'plain'), set('b', 'plain')]);
    expect(await values('a')).toEqual([value]);
    await tier.apply([del('a')]);
    expect(await effect()).toEqual(await expected());
  });
});

it('keeps, lists and clears its entries once it has hooks', async () => {
  const keyv = defaultStore(() => {});
  const memory = openTier(keyv).tier;
  const tagged = createEntry('old', Date.now() + 60_000, undefined, { tags: [['t', 'token']] });
  for (const key of ['a', 'keyv:a']) memory.put(key, memory.pack(key, tagged));
  keyv.hooks.addHandler('preGet', () => {});

  const { tier, fill, values, clear } = openTier(keyv);
  await fill(['b']);
  expect(await tier.read(['a', 'keyv:a'])).toEqual([tagged, tagged]);
  expect(await collect(tier.keys(prefixPattern('')))).toEqual(['a', 'b', 'keyv:a']);
  const iterated = [];
  for await (const row of keyv.iterator()) iterated.push(row);
  expect(iterated).toContainEqual(['b', 'b']);
  await clear();
  expect(await values('a', 'b')).toEqual([undefined, undefined]);
});

it.each([
  ['the default store', () => defaultStore(() => {})],
  ['any Keyv', () => new Keyv()],
])('follows a later change of store or namespace on %s', async (_, make) => {
  const keyv = make();
  keyv.hooks.addHandler('postSet', () => {});
  const { tier, fill, values } = openTier(keyv);
  await fill(['a']);
  keyv.namespace = 'other';
  await fill(['b']);
  expect(await collect(tier.keys(prefixPattern('')))).toEqual(['b']);

  const disk = new FlakyAdapter();
  keyv.store = disk;
  await fill(['c', 'd']);
  expect(await values('b', 'c')).toEqual([undefined, 'c']);
  expect(disk.calls).toEqual(['set', 'set', 'get', 'get']);
  expect([tier.inProcess, tier.maxBatch, tier.keys]).toEqual([false, 1, undefined]);
});

describe('in a cache', () => {
  it('shares a disk with cache-manager, also through a namespace made earlier', async () => {
    const [cache, original, disk] = [createCache(), createOriginal(), new FlakyAdapter()];
    const users = cache.namespace('users');
    await cache.set('before', 1);
    for (const { stores } of [cache, original]) stores[0].store = disk;
    await original.set('theirs', 2);
    await users.wrap('1', () => 3);
    expect(await cache.mget(['before', 'theirs'])).toEqual([undefined, 2]);
    expect(await original.get('users:1')).toBe(3);
    await cache.disconnect();
    expect(disk.calls.filter((call) => call === 'disconnect')).toHaveLength(1);
  });

  it('runs hooks on the entries that it had, and serves none whose tag is then invalidated', async () => {
    const cache = createCache();
    await cache.set('a', 1);
    await cache.set('tagged', 1, { tags: ['t'] });
    const hook = vi.fn();
    cache.stores[0].hooks.addHandler('preGet', hook);
    expect(await cache.get('a')).toBe(1);
    expect(hook).toHaveBeenCalledWith({ key: 'keyv:a' });
    await cache.invalidateTags(['t']);
    expect(await cache.get('tagged')).toBeUndefined();
  });

  it('lets a delete win over a load that began before the change', async () => {
    const [cache, load] = [createCache(), deferred()];
    const loading = cache.wrap('a', () => load.promise);
    cache.stores[0].hooks.addHandler('preGet', () => {});
    await cache.del('a');
    load.resolve('old');
    await loading;
    expect(await cache.get('a')).toBeUndefined();
  });
});
