import { statSync } from 'node:fs';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { sqliteStore } from '../../../src/stores/sqlite/index.js';
import { drivers } from './drivers.js';
import { freshPath } from './files.js';

const MIB = 2 ** 20;

describe.each(Object.keys(drivers))('steady writes on %s', (driver) => {
  function open() {
    const path = freshPath();
    const database = drivers[driver](path);
    const store = sqliteStore(database);
    onTestFinished(() => store.disconnect());
    const writeMebibytes = async (count: number) => {
      for (let at = 0; at < count; at++) await store.set(`k${at}`, String(count % 10).repeat(MIB));
    };
    return { path, database, store, writeMebibytes, logSize: () => statSync(`${path}-wal`).size };
  }

  it("keep the log short where SQLite's own checkpoints never reach its end", async () => {
    const { database, store, writeMebibytes, logSize } = open();
    database.exec('PRAGMA wal_autocheckpoint = 0');
    await writeMebibytes(15);
    expect(logSize()).toBeLessThanOrEqual(6 * MIB);
    expect(await store.get('k0')).toHaveLength(MIB);
  });

  it('go on while a reader holds the log, which shrinks when it has left', async () => {
    const { path, store, writeMebibytes, logSize } = open();
    const reader = drivers[driver](path);
    reader.exec('BEGIN; SELECT count(*) FROM tierkeep_entries');
    await writeMebibytes(8);
    expect(logSize()).toBeGreaterThan(8 * MIB);
    reader.exec('COMMIT');
    await store.set('k', 1);
    expect(logSize()).toBeLessThanOrEqual(6 * MIB);
  });

  it.each(['set', 'get'])('let the event loop turn in a loop that awaits each %s', async (call) => {
    const { store } = open();
    let clock = performance.now();
    const now = vi.spyOn(performance, 'now').mockImplementation(() => clock);
    onTestFinished(() => now.mockRestore());
    let turned = false;
    setImmediate(() => {
      turned = true;
    });
    for (let count = 0; count < 20; count++, clock++)
      await (call === 'set' ? store.set('k', 1) : store.get('k'));
    expect(turned).toBe(true);
  });
});
