import { deepStrictEqual } from 'node:assert';
import { setImmediate as nextTurn, setTimeout as pause } from 'node:timers/promises';
import type { Setup } from '../contenders/contender.js';
import { openContender } from '../contenders/index.js';
import { together } from '../harness/loop.js';
import { openOrigin, pick, type Versioned } from '../harness/origin.js';
import { serve, sharedClock } from '../harness/serve.js';

const READERS = 8;
const WATCHED = 'watched';

export async function create(config: Setup & { originUrl: string }) {
  const cache = await openContender(config);
  const origin = await openOrigin(config.originUrl);
  const read = (key: string) => cache.wrap(key, () => origin.load(key));

  return {
    async stampede(key: string, startAt: number, callers: number, loadTime: number) {
      let loads = 0;
      const load = async () => {
        loads++;
        await pause(loadTime);
        return { key };
      };
      await pause(Math.max(0, startAt - sharedClock()));
      const values = await together(callers, () => cache.wrap(key, load));
      const ms = sharedClock() - startAt;
      for (const value of values) deepStrictEqual(value, { key });
      return { loads, ms };
    },

    /** Reads the keys while a writer updates the origin and then deletes from the cache. */
    async churn(keys: string[], ms: number) {
      const end = performance.now() + ms;
      const counts = { reads: 0, writes: 0 };
      async function reader(): Promise<void> {
        do {
          const key = pick(keys);
          deepStrictEqual((await read(key)).key, key);
          counts.reads++;
          await pause(2);
        } while (performance.now() < end);
      }
      async function writer(): Promise<void> {
        do {
          await cache.del((await origin.update(pick(keys))).key);
          counts.writes++;
          await pause(5);
        } while (performance.now() < end);
      }
      await Promise.all([together(READERS, reader), writer()]);
      return counts;
    },

    /** Uses `get`, so that the audit of one process loads nothing that could heal another. */
    async audit(keys: string[]) {
      const counts = { cached: 0, stale: 0 };
      for (const { key, version } of await origin.read(keys)) {
        const row = (await cache.get(key)) as Versioned | undefined;
        if (row) counts.cached++;
        if (row && row.version !== version) counts.stale++;
      }
      return counts;
    },

    /** Gives the time at which the write began. */
    async write(version: number) {
      const at = sharedClock();
      await cache.set(WATCHED, { key: WATCHED, version });
      return at;
    },

    /** Reads on every turn of the event loop, and gives the time at which `version` appeared. */
    async watch(version: number, maxWait: number) {
      const deadline = sharedClock() + maxWait;
      while (sharedClock() < deadline) {
        if ((await read(WATCHED)).version === version) return sharedClock();
        await nextTurn();
      }
      return undefined;
    },

    /** Calls are taken in order, so its answer shows that an earlier `watch` has begun. */
    ping() {},
  };
}

serve(create);
