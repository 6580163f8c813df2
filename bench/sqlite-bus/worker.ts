import Database from 'libsql';
import { createCache, memoryStore } from 'tierkeep';
import { sqliteBus, sqliteStore } from 'tierkeep/sqlite';
import { cpuTime, serve, sharedClock } from '../harness/serve.js';

export async function create({ path }: { path: string }) {
  const file = new Database(path);
  const cache = createCache({ stores: [memoryStore(), sqliteStore(file)], bus: sqliteBus(file) });
  await cache.ready();
  let heardAt = new Map<string, number>();
  cache.on('invalidated', ({ keys }) => {
    for (const key of keys) heardAt.set(key, sharedClock());
  });
  return {
    fill: (keys: string[]) => cache.mset(keys.map((key) => ({ key, value: 1 }))).then(() => {}),
    /** Takes copies of the keys, and forgets what it has heard so far. */
    async hold(keys: string[]) {
      await cache.mget(keys);
      heardAt = new Map();
    },
    /** Gives the time at which the delete was called. */
    async del(key: string) {
      const calledAt = sharedClock();
      await cache.del(key);
      return calledAt;
    },
    held: (keys: string[]) => keys.filter((key) => cache.getSync(key) !== undefined).length,
    heard: () => heardAt,
    cpuTime,
  };
}

serve(create);
