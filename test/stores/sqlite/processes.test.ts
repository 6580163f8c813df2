import { once } from 'node:events';
import { describe, expect, it, onTestFinished } from 'vitest';
import { sqliteStore } from '../../../src/stores/sqlite/index.js';
import { abilitiesOf } from '../../../src/tier/abilities.js';
import { forkScript, pause } from '../../support/async.js';
import { drivers } from './drivers.js';
import { freshPath } from './files.js';

async function startWorker(...args) {
  const child = forkScript(new URL('worker.ts', import.meta.url), args, {
    execArgv: ['--no-warnings'],
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  await once(child, 'message');
  return child;
}

describe.each(Object.keys(drivers))('processes on %s', (driver) => {
  it('lets four create the file and write at once, with no busy error or lost update', async () => {
    const path = freshPath();
    const workers = await Promise.all([1, 2, 3, 4].map(() => startWorker('contend', driver, path)));
    const exits = workers.map(async (worker) => (await once(worker, 'exit'))[0]);
    for (const worker of workers) worker.send('go');
    expect(await Promise.all(exits)).toEqual([0, 0, 0, 0]);

    const database = drivers[driver](path);
    const { records } = abilitiesOf(sqliteStore(database));
    expect(await records.transact((table) => table.get('count', Date.now()))).toBe('400');
    expect(database.prepare('SELECT entries FROM tierkeep_counts').get().entries).toBe(400);
  }, 60_000);

  it('holds whole batches only after kill -9 in the middle of writing', async () => {
    const path = freshPath();
    const keys = Array.from({ length: 200 }, (_, at) => `k${at}`);
    for (const delay of [3, 17]) {
      const worker = await startWorker('write', driver, path);
      worker.send('go');
      await once(worker, 'message');
      await pause(delay);
      worker.kill('SIGKILL');
      await once(worker, 'exit');

      const database = drivers[driver](path);
      const rounds = (await sqliteStore(database).getMany(keys)).map((value) => value.round);
      expect(new Set(rounds).size).toBe(1);
      expect(rounds[0]).toBeGreaterThanOrEqual(2);
      expect(database.prepare('PRAGMA integrity_check').get().integrity_check).toBe('ok');
      expect(database.prepare('SELECT entries FROM tierkeep_counts').get().entries).toBe(200);
      database.close();
    }
  }, 60_000);
});
