import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { createCache } from '../../src/index.js';
import { sqliteStore } from '../../src/stores/sqlite/index.js';
import { pause } from '../support/async.js';
import { removeFolder, temporaryFolder } from '../support/servers/process.js';
import { load } from './packages.js';

const Database = load('better-sqlite3');

function open() {
  const folder = temporaryFolder('better-sqlite3');
  const database = new Database(join(folder, 'app.db'));
  database.exec('CREATE TABLE users (id); INSERT INTO users VALUES (1), (2), (3)');
  const cache = createCache({ stores: [sqliteStore(database)] });
  onTestFinished(async () => {
    await cache.disconnect();
    database.close();
    removeFolder(folder);
  });
  const other = new Database(database.name, { readonly: true });
  onTestFinished(() => void other.close());
  return {
    database,
    cache,
    count: (table) => other.prepare(`SELECT * FROM ${table}`).all().length,
  };
}

it('writes from inside a loop over a query, and leaves the safety check on', async () => {
  const { database, cache, count } = open();
  for (const { id } of database.prepare('SELECT id FROM users').iterate()) {
    await cache.set(`user:${id}`, id, { strict: true });
    expect(count('tierkeep_entries')).toBe(id);
    expect(() => database.exec('DELETE FROM users')).toThrow(/busy/);
  }
  expect(await cache.mget(['user:1', 'user:2', 'user:3'])).toEqual([1, 2, 3]);
});

it("leaves the application's own unsafe mode on", async () => {
  const { database, cache, count } = open();
  database.unsafeMode(true);
  for (const { id } of database.prepare('SELECT id FROM users LIMIT 1').iterate()) {
    await cache.set('k', id, { strict: true });
    database.exec('INSERT INTO users VALUES (4)');
  }
  expect(count('users')).toBe(4);
});

it('waits for an iterator over a write, and does not undo that write', async () => {
  const { database, cache, count } = open();
  const rows = database.prepare('INSERT INTO users VALUES (4), (5) RETURNING id').iterate();
  rows.next();
  const writing = cache.set('k', 1, { strict: true });
  await pause(20);
  expect([...rows]).toEqual([{ id: 5 }]);
  await writing;
  expect([count('users'), count('tierkeep_entries')]).toEqual([5, 1]);
});
