import { equal } from 'node:assert/strict';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { TTL } from '../contenders/contender.js';
import { openTierkeep } from '../contenders/tierkeep.js';
import { together } from '../harness/loop.js';
import { serve } from '../harness/serve.js';

interface Config {
  contender: string;
  max: number;
  callers: number;
}

export async function create({ contender, max, callers }: Config) {
  const counts = { queries: 0, rows: 0 };

  /** It answers on the next turn of the event loop, so the counts are the same on every machine. */
  async function query(ids: string[]) {
    counts.queries++;
    counts.rows += ids.length;
    await nextTurn();
    return ids.map((id) => ({ id }));
  }
  const queryOne = async (id: string) => (await query([id]))[0];

  const cache = await openTierkeep({ max });
  const readers: Record<string, typeof queryOne> = {
    bare: queryOne,
    'tierkeep/wrap': (id) => cache.wrap(id, () => queryOne(id), TTL),
    'tierkeep/loader': cache.loader(query, { name: 'row', ttl: TTL }).get,
  };
  const read = readers[contender] as typeof queryOne;

  return {
    async replay(keys: string[]) {
      const requests = keys.values();
      await together(callers, async () => {
        for (const key of requests) equal((await read(key))?.id, key);
      });
      if (contender !== 'bare') equal(counts.rows, cache.stats().loads.count);
      return counts;
    },
  };
}

serve(create);
