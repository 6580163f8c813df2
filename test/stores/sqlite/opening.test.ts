import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { sqliteStore } from '../../../src/stores/sqlite/index.js';
import { abilitiesOf } from '../../../src/tier/abilities.js';
import { openTier } from '../../support/store-contract-tier.js';
import { drivers } from './drivers.js';
import { freshPath } from './files.js';

const refusal = (code, text) =>
  expect.objectContaining({ code, message: expect.stringContaining(text) });

describe.each(Object.keys(drivers))('opening with %s', (driver) => {
  const open = drivers[driver];

  it('reads a database in schema version 1', async () => {
    const database = open(':memory:');
    database.exec(readFileSync('test/fixtures/formats/sqlite-1.sql', 'utf8'));
    const store = sqliteStore(database);
    const values = await openTier(store).values('plain', 'date', 'nul\0', 'expired');
    expect(values).toEqual([{ a: 1 }, new Date(0), 0, undefined]);
    expect(await abilitiesOf(store).records.transact((table) => table.get('r', 0))).toBe('7');
  });

  it('still writes schema version 1', () => {
    const [old, fresh] = [open(':memory:'), open(':memory:')];
    old.exec(readFileSync('test/fixtures/formats/sqlite-1.sql', 'utf8'));
    sqliteStore(fresh);
    const schema = (database) =>
      database
        .prepare('SELECT sql FROM sqlite_master WHERE sql IS NOT NULL ORDER BY name')
        .all()
        .map(({ sql }) => sql.replace(/\s+/g, ' '));
    expect(schema(fresh)).toEqual(schema(old));
  });

  it('refuses a newer schema, and leaves the file as it was', () => {
    const path = freshPath();
    open(path).exec(
      'CREATE TABLE tierkeep_schema (version); INSERT INTO tierkeep_schema VALUES (2)',
    );
    const before = readFileSync(path);
    expect(() => sqliteStore(open(path))).toThrow(refusal('INVALID_STORE', 'schema version 2'));
    expect(readFileSync(path)).toEqual(before);
  });

  it('refuses a file that is no database, and leaves it as it was', () => {
    const path = freshPath();
    const text = 'Dear diary. '.repeat(100);
    writeFileSync(path, text);
    expect(() => sqliteStore(open(path))).toThrow(refusal('INVALID_STORE', 'not a database'));
    expect(readFileSync(path, 'utf8')).toBe(text);
    expect(readdirSync(dirname(path))).toEqual(['cache.db']);
  });

  it('finishes setting up later if the file is locked at first', async () => {
    const path = freshPath();
    const holder = open(path);
    holder.exec('CREATE TABLE mine (a); BEGIN EXCLUSIVE');
    const store = sqliteStore(open(path));
    const write = store.set('k', 1);
    holder.exec('COMMIT');
    await write;
    expect(await store.get('k')).toBe(1);
  });
});

if ('node:sqlite' in drivers) {
  it('opens a path, closes it with its last cache, and finds the entries again', async () => {
    const path = freshPath();
    const store = sqliteStore(path);
    const [first, second] = [openTier(store), openTier(store)];
    await first.fill(['k']);
    await first.tier.close();
    expect(readdirSync(dirname(path))).toContain('cache.db-wal');
    await second.tier.close();
    expect(readdirSync(dirname(path))).toEqual(['cache.db']);
    expect(await openTier(sqliteStore(path)).values('k')).toEqual(['k']);
  });

  it('names a path that cannot be opened', () => {
    const path = join(freshPath(), 'missing', 'cache.db');
    expect(() => sqliteStore(path)).toThrow(refusal('INVALID_STORE', 'a folder that exists'));
  });
} else {
  it('says what to do about a path where Node.js has no node:sqlite', () => {
    expect(() => sqliteStore(freshPath())).toThrow(refusal('INVALID_STORE', 'better-sqlite3'));
  });
}

it.each([[''], [undefined], [{}], [42]])('refuses the database %j', (database) => {
  expect(() => sqliteStore(database)).toThrow(refusal('INVALID_ARGUMENT', 'a file path'));
});

it.each([
  [{ maks: 1 }, 'INVALID_OPTION', 'Did you mean "max"'],
  [{ max: 0 }, 'INVALID_OPTION', 'max must be'],
  [{ namespace: '' }, 'INVALID_OPTION', 'namespace must be'],
  [{ busyTimeout: -1 }, 'INVALID_DURATION', 'busyTimeout is -1'],
])('refuses the options %j before it writes', (options, code, text) => {
  const database = drivers.libsql(':memory:');
  expect(() => sqliteStore(database, options)).toThrow(refusal(code, text));
  expect(database.prepare('SELECT * FROM sqlite_master').all()).toEqual([]);
});
