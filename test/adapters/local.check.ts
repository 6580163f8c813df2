// The stores that need no server.
import { join } from 'node:path';
import { KeyvAdapter as OriginalAdapter } from 'cache-manager';
import { Keyv } from 'keyv';
import { afterAll, describe, expect, it } from 'vitest';
import { createCache, KeyvAdapter } from '../../src/index.js';
import { START, useFakeClock } from '../cache/setup.js';
import { FlakyAdapter } from '../stores/keyv/adapter.js';
import { removeFolder, temporaryFolder } from '../support/servers/process.js';
import { openTier } from '../support/store-contract-tier.js';
import { compareOn } from './differential.js';
import { load } from './packages.js';

const folder = temporaryFolder('adapters');
afterAll(() => removeFolder(folder));

const { DiskStore } = load('cache-manager-fs-hash');
const { KeyvFile } = load('keyv-file');
const disk = (name) => new DiskStore({ path: join(folder, name) });
const sqlite = (name) => load('cache-manager-sqlite').create({ path: join(folder, name) });
const keyvOn = (store) => new Keyv({ store });

// Its `del` binds the key in a form that sqlite3 5 never matches.
const SQLITE = {
  lists: false,
  originalFails: ['mget'],
  bothFail: ['single', 'concurrent sets', 'mdel'],
};

compareOn('cache-manager-sqlite by KeyvAdapter', SQLITE, () =>
  keyvOn(new KeyvAdapter(sqlite('ours.db'))),
);
compareOn("the same by cache-manager's adapter", SQLITE, () =>
  keyvOn(new OriginalAdapter(sqlite('theirs.db'))),
);
compareOn('cache-manager-fs-hash', { lists: false, originalFails: ['mset', 'mget'] }, () =>
  keyvOn(disk('in-keyv')),
);
compareOn('cache-manager-fs-hash by KeyvAdapter', { lists: false }, () =>
  keyvOn(new KeyvAdapter(disk('adapted'))),
);
compareOn('keyv-file', { lists: true }, () =>
  keyvOn(new KeyvFile({ filename: join(folder, 'file.json') })),
);
compareOn('@keyv/sqlite', { lists: true }, () =>
  keyvOn(new (load('@keyv/sqlite').KeyvSqlite)(`sqlite://${join(folder, 'keyv.db')}`)),
);

describe.each(['5.0', '5.1', '5.2', '5.3', '5.4', '5.5'])('Keyv %s', (version) => {
  const OldKeyv = load(`keyv-${version}`).Keyv;
  // cache-manager 7 calls batch methods that came with 5.3.
  const originalFails = version < '5.3' ? ['mset', 'mget'] : [];
  compareOn('on a Map', { lists: true, originalFails }, () => new OldKeyv({ namespace: 'shop' }));

  it('has its default TTL, its failures and its unreadable rows seen', async () => {
    const store = new FlakyAdapter();
    const { tier, fill, values } = openTier(new OldKeyv({ store, ttl: 5000 }));
    expect(tier.defaultTtl).toBe(5000);
    await fill(['bad', 'good']);
    expect(JSON.parse(store.rows.get('keyv:good')).expires ?? undefined).toBeUndefined();
    store.corrupt('bad', '{');
    expect(await values('bad', 'good')).toEqual(['UNREADABLE_ENTRY', 'good']);
    store.fault = 'throw';
    await expect(values('good')).rejects.toBe(store.error);
    expect(await fill(['k'])).toEqual([expect.any(Error)]);
  });
});

describe('with the clock stopped', () => {
  useFakeClock();

  it('a Cacheable 1 keeps values and their expiry', async () => {
    const cacheable = new (load('cacheable-1').Cacheable)({ secondary: new Keyv() });
    const cache = createCache({ stores: [cacheable] });
    await cache.set('a', { b: 1 }, 1000);
    await cacheable.primary.clear();
    expect([await cache.get('a'), await cache.ttl('a')]).toEqual([{ b: 1 }, START + 1000]);
    await cache.del('a');
    expect(await cacheable.get('a')).toBeUndefined();
  });
});

it('a bare DiskStore works, in a Keyv and so under keys of its own', async () => {
  const store = disk('bare');
  const cache = createCache({ stores: [store] });
  await Promise.all(['a', 'b', 'c'].map((key) => cache.set(key, key)));
  await Promise.all([cache.del('a'), cache.del('b')]);
  expect(await cache.mget(['a', 'b', 'c'])).toEqual([undefined, undefined, 'c']);
  expect(await store.get('c')).toBeUndefined();
});
