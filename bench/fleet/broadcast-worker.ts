import type { Setup } from '../contenders/contender.js';
import { TTL } from '../contenders/contender.js';
import { openTierkeep } from '../contenders/tierkeep.js';
import { steadily } from '../harness/loop.js';
import { makeRow } from '../harness/rows.js';
import { cpuTime, serve } from '../harness/serve.js';

const KEYS = 9000;
/** The subscribers hold copies of the first keys, to show that the messages reach them. */
const HELD = 10;
const keyOf = (n: number) => `user:${1000 + (n % KEYS)}`;

export async function create(config: Setup) {
  const cache = await openTierkeep(config);
  const row = makeRow(1);
  const held = Array.from({ length: HELD }, (_, n) => keyOf(n));
  let coldKeys = 0;

  return {
    async write(rate: number, ms: number) {
      const writes: Promise<unknown>[] = [];
      const start = performance.now();
      await steadily(rate, ms, () => {
        writes.push(cache.set(keyOf(writes.length), row, { ttl: TTL, strict: true }));
      });
      await Promise.all(writes);
      return { writes: writes.length, ms: performance.now() - start };
    },

    /** Every `writeEvery`th call is a write. The others load a key that no process has or awaits. */
    async mix(rate: number, calls: number, writeEvery: number) {
      const pending: Promise<unknown>[] = [];
      let loads = 0;
      const load = async () => {
        loads++;
        return row;
      };
      await steadily(rate, (calls * 1000) / rate, () => {
        const n = pending.length + 1;
        pending.push(
          n % writeEvery === 0
            ? cache.set(keyOf(n), row, { ttl: TTL, strict: true })
            : cache.wrap(`cold:${coldKeys++}`, load, TTL),
        );
      });
      await Promise.all(pending);
      return { loads };
    },

    async hold() {
      await cache.mget(held);
      return held.every((key) => cache.getSync(key) !== undefined);
    },

    async read(keys: number) {
      for (let from = 0; from < keys; from += 500) {
        await cache.mget(Array.from({ length: 500 }, (_, n) => `order:${100_000 + from + n}`));
      }
    },

    hasDropped: () => held.every((key) => cache.getSync(key) === undefined),
    cpuTime,
  };
}

serve(create);
