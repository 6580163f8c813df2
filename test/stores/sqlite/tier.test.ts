import { afterEach, describe, expect, it, vi } from 'vitest';
import { sqliteStore } from '../../../src/stores/sqlite/index.js';
import { abilitiesOf } from '../../../src/tier/abilities.js';
import { createEntry } from '../../../src/tier/entry.js';
import { LIMIT_PREFIX, TAG_PREFIX } from '../../../src/tier/keys.js';
import { parsePattern, prefixPattern } from '../../../src/tier/pattern.js';
import { settle, until } from '../../support/async.js';
import { collect, openTier } from '../../support/store-contract-tier.js';
import { drivers } from './drivers.js';
import { freshPath } from './files.js';

afterEach(() => vi.useRealTimers());

const names = (count, prefix = 'k') => Array.from({ length: count }, (_, at) => prefix + at);

describe.each(Object.keys(drivers))('the SQLite tier on %s', (driver) => {
  function open(options = {}, path = freshPath()) {
    const database = drivers[driver](path);
    const store = sqliteStore(database, options);
    const count = (table) =>
      database.prepare(`SELECT count(*) AS n FROM tierkeep_${table}`).get().n;
    return { ...openTier(store), ...abilitiesOf(store), store, database, path, count };
  }

  it('applies a batch in order, and shows it to another connection', async () => {
    const { tier, set, del, path } = open();
    const other = open({}, path);
    await tier.apply([set('a', 1), set('b', 2), del('a'), set('b', new Date(5))]);
    expect(await other.values('a', 'b', 'b')).toEqual([undefined, new Date(5), new Date(5)]);
    await tier.apply([del('b')]);
    expect(await other.values('b')).toEqual([undefined]);
  });

  it('writes none of a batch that fails part way', async () => {
    const { tier, set, values, database } = open();
    database.exec(`CREATE TRIGGER refuse BEFORE INSERT ON tierkeep_entries WHEN new.key = 'bad'
      BEGIN SELECT RAISE(ABORT, 'refused'); END`);
    await expect(tier.apply([set('a', 1), set('bad', 2)])).rejects.toThrow('refused');
    expect(await values('a')).toEqual([undefined]);
    expect(await tier.apply([set('a', 1)])).toEqual([true]);
  });

  it('swaps only while the key has the version that was seen', async () => {
    const { tier, swap, inspect, values } = open();
    const first = await tier.apply([swap('k', undefined, 1), swap('k', undefined, 2)]);
    expect(first).toEqual([true, false]);
    const { entry, version } = await inspect('k');
    expect(entry.value).toBe(1);
    expect(await tier.apply([swap('k', version, 3), swap('k', version)])).toEqual([true, false]);
    expect(await values('k')).toEqual([3]);
  });

  it('keeps a stale entry until its window ends, and then counts it as absent', async () => {
    vi.useFakeTimers({ now: 1000, toFake: ['Date'] });
    const { tier, put, values, inspect, store } = open();
    await tier.apply([put('k', createEntry('v', 2000, 3000))]);
    vi.setSystemTime(2999);
    expect(await store.get('k')).toBeUndefined();
    expect(await values('k')).toEqual(['v']);
    vi.setSystemTime(3000);
    expect(await inspect('k')).toEqual({ entry: undefined, version: undefined });
    expect(await collect(tier.keys(prefixPattern('')))).toEqual([]);
  });

  it('fails a corrupt row alone', async () => {
    const { fill, values, database } = open();
    await fill(['a', 'b']);
    database.exec("UPDATE tierkeep_entries SET value = x'ff00' WHERE key = 'a'");
    expect(await values('a', 'b')).toEqual(['UNREADABLE_ENTRY', 'b']);
  });

  it.each(['a_', 'a%', 'a\\', "a'", 'A', 'a\0', 'a\x01', 'a😀'])(
    'deletes the prefix %j and no other',
    async (prefix) => {
      const { tier, fill } = open();
      const others = ['', 'a', 'ab', 'a\x02', 'b'];
      const doomed = [prefix, `${prefix}\0z`, `${prefix}a`].sort();
      await fill([...others, ...doomed]);
      expect(await collect(tier.deleteMatching(prefixPattern(prefix)))).toEqual(doomed);
      expect(await collect(tier.keys(prefixPattern('')))).toEqual(others.sort());
    },
  );

  it('lists and deletes across several slices', async () => {
    const { tier, fill, count } = open();
    await fill(names(1300));
    expect(await collect(tier.keys(parsePattern('k*')))).toEqual(names(1300).sort());
    expect(await collect(tier.deleteMatching(parsePattern('k*7')))).toHaveLength(130);
    expect(count('entries')).toBe(1170);
  });

  it('clears its own entries and tags, but no limiter state or other namespace', async () => {
    const { fill, values, clear, records, path } = open({ namespace: 'a_' });
    const other = open({ namespace: 'ab' }, path);
    await fill([...names(600), `${TAG_PREFIX}t`, `${LIMIT_PREFIX}l`]);
    await other.fill(['k0']);
    await records.transact((table) => table.set('k0', 'kept', Infinity));
    await clear();
    const left = await values('k0', 'k99', `${TAG_PREFIX}t`, `${LIMIT_PREFIX}l`);
    expect(left).toEqual([undefined, undefined, undefined, `${LIMIT_PREFIX}l`]);
    expect(await other.values('k0')).toEqual(['k0']);
    expect(await records.transact((table) => table.get('k0', Date.now()))).toBe('kept');
  });

  it('leaves the keys that are spared when their slice is reached', async () => {
    for (const start of [
      (tier, spared) => tier.clear(spared),
      (tier, spared) => tier.deleteMatching(prefixPattern(''), spared),
    ]) {
      const { tier, fill, values, count } = open();
      await fill([...names(600), 'z']);
      const written = new Set();
      for await (const _ of start(tier, (key) => written.has(key))) written.add('z');
      expect([await values('z'), count('entries')]).toEqual([['z'], 1]);
    }
  });

  it('compresses large entries if asked, and reads them either way', async () => {
    const { tier, set, database, path } = open({ compress: true });
    const text = 'a'.repeat(5000);
    await tier.apply([set('k', text)]);
    const { value } = database.prepare('SELECT value FROM tierkeep_entries').get();
    expect(value.length).toBeLessThan(500);
    expect(await open({}, path).store.get('k')).toBe(text);
  });

  it('makes room by dropping expired entries, then those written longest ago', async () => {
    vi.useFakeTimers({ now: 1000, toFake: ['Date'] });
    const { fill, values } = open({ max: 3 });
    for (const [key, ttl] of [['a'], ['b'], ['brief', 1], ['c'], ['a'], ['d']]) {
      await fill([key], ttl);
      vi.advanceTimersByTime(1);
    }
    expect(await values('a', 'b', 'c', 'd')).toEqual(['a', undefined, 'c', 'd']);
  });

  it('bounds records and entries apart', async () => {
    const { fill, records, count } = open({ max: 5, maxRecords: 3 });
    await records.transact((table) => {
      for (const key of names(10)) table.set(key, 'r', Infinity);
    });
    await fill(names(50));
    expect([count('entries'), count('records')]).toEqual([5, 3]);
  });

  it('writes no record if the work throws', async () => {
    const { records, count } = open();
    const failing = records.transact((table) => {
      table.set('k', 'v', Infinity);
      throw new Error('no');
    });
    await expect(failing).rejects.toThrow('no');
    expect(count('records')).toBe(0);
  });

  it('sweeps expired entries and records', async () => {
    const { fill, records, count } = open({ sweepInterval: 10 });
    await fill(['kept']);
    await fill(names(700), 1);
    await records.transact((table) => table.set('r', 'v', Date.now() + 1));
    await until(() => count('entries') === 1 && count('records') === 0);
    expect(count('entries')).toBe(1);
  });

  it('waits for a lock off the event loop, reads meanwhile, and keeps the order', async () => {
    const { tier, set, values, fill, path } = open();
    await fill(['k']);
    const holder = drivers[driver](path);
    holder.exec('BEGIN IMMEDIATE');
    const writes = [tier.apply([set('k', 1)]), tier.apply([set('k', 2)])];
    await settle();
    expect(await values('k')).toEqual(['k']);
    holder.exec('COMMIT');
    await Promise.all([...writes, tier.apply([set('k', 3)])]);
    expect(await values('k')).toEqual([3]);
  });

  it('gives up on a lock after busyTimeout, and bounds the calls that wait', async () => {
    const { fill, records, path } = open({ busyTimeout: 20 });
    const holder = drivers[driver](path);
    holder.exec('BEGIN IMMEDIATE');
    await expect(fill(['k'])).rejects.toMatchObject({ code: 'TIER_TIMEOUT' });
    const waiting = Promise.allSettled(names(10_000).map(() => records.transact(() => {})));
    const overflow = fill(['k']);
    holder.exec('COMMIT');
    await expect(overflow).rejects.toMatchObject({ code: 'TIER_OVERFLOW' });
    expect((await waiting).filter(({ status }) => status === 'rejected')).toEqual([]);
  }, 30_000);

  it("stays out of the application's own transaction, and restores its settings", async () => {
    const database = drivers[driver](freshPath());
    database.exec('PRAGMA busy_timeout = 1234; PRAGMA synchronous = FULL');
    const { fill, values } = openTier(sqliteStore(database));
    database.exec('BEGIN');
    const write = fill(['k']);
    database.exec('ROLLBACK');
    await write;
    expect(await values('k')).toEqual(['k']);
    expect(database.prepare('PRAGMA busy_timeout').get().timeout).toBe(1234);
    expect(database.prepare('PRAGMA synchronous').get().synchronous).toBe(2);
    expect(database.prepare('PRAGMA journal_mode').get().journal_mode).toBe('wal');
  });

  it("leaves the user's database open, and fails clearly once the user closes it", async () => {
    const { tier, store, database, count } = open();
    await tier.close();
    await store.set('k', 1);
    expect(count('entries')).toBe(1);
    database.close();
    await expect(store.get('k')).rejects.toMatchObject({ code: 'TIER_CLOSED' });
  });

  it('is a Keyv that shares its entries with the tier', async () => {
    const { store, values, fill, tier } = open({ ttl: '1m' });
    expect(tier.defaultTtl).toBe(60_000);
    await store.set('a', new Map([[1, 2n]]));
    expect(await store.setMany([{ key: 'b', value: 0, ttl: 0 }])).toEqual([true]);
    await fill(['c']);
    expect(await values('a', 'b')).toEqual([new Map([[1, 2n]]), 0]);
    expect((await store.getRaw('a')).expires).toBeGreaterThan(Date.now());
    expect(await store.getMany(['b', 'c', 'd'])).toEqual([0, 'c', undefined]);
    expect([await store.delete('a'), await store.delete('a')]).toEqual([true, false]);
    const listed = [];
    for await (const pair of store.iterator()) listed.push(pair);
    expect(Object.fromEntries(listed)).toEqual({ b: 0, c: 'c' });
    await store.clear();
    expect(await store.has('b')).toBe(false);
  });
});
