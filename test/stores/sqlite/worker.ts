// A process for processes.test.ts: worker.ts <job> <driver> <path>
import { sqliteStore } from '../../../src/stores/sqlite/index.js';
import { abilitiesOf } from '../../../src/tier/abilities.js';
import { drivers } from './drivers.js';

const [job, driver, path] = process.argv.slice(2);

async function contend(): Promise<void> {
  const store = sqliteStore(drivers[driver](path));
  const { records } = abilitiesOf(store);
  for (let round = 0; round < 100; round++) {
    await Promise.all([
      records.transact((table) => {
        table.set('count', String(Number(table.get('count', Date.now()) ?? 0) + 1), Infinity);
      }),
      store.set(`${process.pid}:${round}`, round),
      store.get('other'),
    ]);
  }
}

/** Each batch gives all its keys the same round, so a batch that is half written would show. */
async function writeForEver(): Promise<void> {
  const store = sqliteStore(drivers[driver](path));
  for (let round = 0; ; round++) {
    const value = { round, padding: 'x'.repeat(4000) };
    await store.setMany(Array.from({ length: 200 }, (_, at) => ({ key: `k${at}`, value })));
    if (round === 2) process.send('writing');
  }
}

process.once('message', async () => {
  await (job === 'contend' ? contend() : writeForEver());
  process.disconnect();
});
process.send('ready');
