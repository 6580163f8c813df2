import { equal } from 'node:assert/strict';
import type { Contender } from '../contenders/contender.js';
import { openContender } from '../contenders/index.js';
import { liveBytes, serve } from '../harness/serve.js';
import { keyOf, payloadBytes, valueFor } from './entries.js';

interface Config {
  contender: string;
  entries: number;
  isBounded: boolean;
}

/** How many times over the entries are replaced. */
const TURNOVER = 2;

export function create({ contender, entries, isBounded }: Config) {
  async function write(cache: Contender, from: number, to: number): Promise<void> {
    for (let n = from; n < to; n++) {
      if (!isBounded && n >= entries) await cache.del(keyOf(n - entries));
      await cache.wrap(keyOf(n), async () => valueFor(n));
    }
  }

  return {
    /** In bytes per entry, beyond its key and value. */
    async measure() {
      // Loads and compiles the library, which is no cost of the entries.
      await write(await openContender({ contender, max: 100 }), 0, Math.min(entries, 5000));
      const payload = payloadBytes(entries);

      const empty = liveBytes();
      const cache = await openContender({ contender, max: entries });
      await write(cache, 0, entries);
      const filled = (liveBytes() - empty) / entries - payload;
      const written = (1 + TURNOVER) * entries;
      await write(cache, entries, written);
      const turned = (liveBytes() - empty) / entries - payload;

      let held = 0;
      for (let n = 0; n < written; n++) if (await cache.get(keyOf(n))) held++;
      equal(held, entries, `${contender} holds ${held} entries.`);
      return { payload, filled, turned };
    },
  };
}

serve(create);
