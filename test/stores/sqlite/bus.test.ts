import { readFileSync, writeFileSync } from 'node:fs';
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { createCache, memoryStore } from '../../../src/index.js';
import { sqliteBus, sqliteStore } from '../../../src/stores/sqlite/index.js';
import { fileBusContract } from '../../buses/contract.js';
import { loadReleased, RELEASES } from '../../released/build.js';
import { runScript, settle, until } from '../../support/async.js';
import { keysUpTo } from '../../support/fake-fleet.js';
import { listen } from '../redis/harness.js';
import { drivers } from './drivers.js';
import { freshPath } from './files.js';

afterEach(() => vi.useRealTimers());

const coded = (code, text) =>
  expect.objectContaining({ code, message: expect.stringContaining(text) });

describe.each(Object.keys(drivers))('sqliteBus on %s', (driver) => {
  /** `open` gives a bus on a connection of its own, as another process would have. */
  function setUp() {
    const path = freshPath();
    const connect = () => drivers[driver](path);
    const database = connect();
    const rows = () => database.prepare('SELECT count(*) AS n FROM tierkeep_messages').get().n;
    return { path, connect, database, rows, open: (options?) => sqliteBus(connect(), options) };
  }

  /** A listener whose process stands still until `resume`. */
  async function frozen(bus) {
    vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval', 'Date'] });
    const heard = listen(bus);
    await heard.is('up');
    return { heard, resume: () => vi.advanceTimersByTime(75) };
  }

  fileBusContract(driver);

  it('catches up with more messages than one read takes', async () => {
    const { open } = setUp();
    const bus = open();
    const { heard, resume } = await frozen(open());
    const texts = keysUpTo(500);
    await Promise.all(texts.map((text) => bus.publish(text)));
    resume();
    await until(() => heard.texts.length >= texts.length);
    expect([heard.texts, heard.states]).toEqual([texts, ['up']]);
  });

  it('keeps the memory of caches in step, for keys, tags and patterns', async () => {
    const { connect } = setUp();
    const [writer, reader] = [connect(), connect()].map((file) => {
      const stores = [memoryStore(), sqliteStore(file)];
      const cache = createCache({ stores, bus: sqliteBus(file), storeTimeout: 5000 });
      onTestFinished(() => cache.disconnect());
      return cache;
    });
    await Promise.all([writer.ready(), reader.ready()]);
    let heard = 0;
    reader.on('invalidated', ({ keys }) => keys.includes('a:k') && heard++);
    for (const drop of [
      () => writer.del('a:k'),
      () => writer.invalidateTags(['t']),
      () => writer.deleteByPrefix('a:'),
      () => writer.clear(),
      () => writer.disconnect().then(() => writer.del('a:k')),
    ]) {
      heard = 0;
      await writer.set('a:k', 1, { tags: ['t'] });
      await until(() => heard === 1);
      expect([await reader.get('a:k'), reader.getSync('a:k')]).toEqual([1, 1]);
      await drop();
      await until(() => reader.getSync('a:k') === undefined);
      expect(await reader.get('a:k')).toBeUndefined();
    }
  });

  it.each([
    ['count', 10_001, 'm', 0, 10_000],
    ['size', 18, 'm'.repeat(2 ** 20), 0, 16],
    ['age', 2, 'm', 60_001, 1],
  ])(
    'bounds its log by %s, and a reader who fell behind has a gap',
    async (_, count, text, pause, kept) => {
      const { open, rows } = setUp();
      const bus = open();
      const { heard, resume } = await frozen(open());
      for (let sent = 0; sent < count; sent++) {
        vi.setSystemTime(Date.now() + pause);
        await bus.publish(text);
      }
      expect(rows()).toBe(kept);
      resume();
      await until(() => heard.states.length === 3);
      expect([heard.states, heard.texts]).toEqual([['up', 'down', 'up'], []]);
      expect(heard.errors).toEqual([coded('TIER_OVERFLOW', 'fell behind')]);
      await bus.publish('next');
      await until(() => resume() && heard.texts.includes('next'));
    },
    60_000,
  );

  it.each(['DELETE FROM', 'DROP TABLE'])(
    'has a gap after %s its table, and goes on',
    async (sql) => {
      const { open, database } = setUp();
      const bus = open();
      await bus.publish('old');
      const heard = listen(open());
      await heard.is('up');
      database.exec(`${sql} tierkeep_messages`);
      await until(() => heard.states.length === 3);
      await bus.publish('new');
      await until(() => heard.texts.includes('new'));
      expect(heard.states).toEqual(['up', 'down', 'up']);
    },
  );

  it("waits for another process's lock off the event loop, and then gives up", async () => {
    const { open, database } = setUp();
    const [patient, hasty] = [open(), open({ busyTimeout: 20 })];
    const heard = listen(open());
    await heard.is('up');
    database.exec('BEGIN IMMEDIATE');
    const waiting = patient.publish('late');
    await expect(hasty.publish('lost')).rejects.toEqual(coded('TIER_TIMEOUT', 'locked'));
    database.exec('COMMIT');
    await waiting;
    await until(() => heard.texts.length > 0);
    expect([heard.texts, heard.states]).toEqual([['late'], ['up']]);
  });

  it('vouches only for what it has passed on', async () => {
    const { open } = setUp();
    const { heard } = await frozen(open({ pollInterval: '1s' }));
    await open().publish('sent');
    vi.advanceTimersByTime(1000);
    await until(() => heard.beats.length === 2);
    expect(heard.texts).toEqual(['sent']);
  });

  it('is down once its database is closed, and holds no timer without listeners', async () => {
    const { connect } = setUp();
    const file = connect();
    const bus = sqliteBus(file);
    const { heard, resume } = await frozen(bus);
    file.close();
    resume();
    await heard.is('down');
    await expect(bus.publish('lost')).rejects.toEqual(coded('TIER_CLOSED', 'closed'));
    await heard.stop();
    await settle();
    expect(vi.getTimerCount()).toBe(0);
  });

  it('goes on with a log in the first format', async () => {
    const { open, database } = setUp();
    database.exec(
      readFileSync(new URL('../../fixtures/formats/sqlite-bus-1.sql', import.meta.url), 'utf8'),
    );
    await open().publish('next');
    const last = database.prepare(
      'SELECT number, total, text FROM tierkeep_messages ORDER BY number DESC',
    );
    expect(last.get()).toMatchObject({ number: 42, total: 1234, text: 'next' });
  });

  it.each(RELEASES)('leaves a file that %s opens', async (release) => {
    const { connect, open } = setUp();
    await open().publish('before the store');
    const old = await loadReleased(release);
    const store = old.sqliteStore(connect());
    await store.set('k', 1);
    await open().publish('after it');
    expect(await old.sqliteStore(connect()).get('k')).toBe(1);
  });

  it('refuses a file that is no database, and leaves it', () => {
    const path = freshPath();
    writeFileSync(path, 'notes '.repeat(100));
    expect(() => sqliteBus(drivers[driver](path))).toThrow(coded('INVALID_STORE', 'sqliteBus'));
    expect(readFileSync(path, 'utf8')).toBe('notes '.repeat(100));
  });
});

it.each([
  [{ pollInterval: 0 }, 'between 1 ms and 1 s'],
  [{ pollInterval: '1m' }, 'between 1 ms and 1 s'],
  [{ channel: '' }, 'channel'],
  [{ channel: 'a\0b' }, 'character 0'],
  [{ namespace: 'shop' }, 'Choose from: channel'],
])('refuses the options %j', (options, text) => {
  expect(() => sqliteBus(drivers.libsql(freshPath()), options)).toThrow(
    coded('INVALID_OPTION', text),
  );
});

it('keeps no process alive', async () => {
  const result = await runScript(new URL('bus-exit.ts', import.meta.url), [freshPath()], {
    execArgv: ['--no-warnings'],
  });
  expect(result).toEqual({ code: 0, signal: null, stdout: 'true\n', stderr: '' });
});
