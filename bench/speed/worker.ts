import { deepStrictEqual } from 'node:assert';
import { type Setup, TTL } from '../contenders/contender.js';
import { openContender } from '../contenders/index.js';
import { roleOf } from '../contenders/names.js';
import { createLoop } from '../harness/loop.js';
import { makeRows, type Row } from '../harness/rows.js';
import { serve } from '../harness/serve.js';
import { KEYS } from './workloads.js';

interface Config extends Setup {
  readonly callers: number;
  readonly isCold: boolean;
  readonly memoized: boolean;
}

const FILL_BATCH = 100;

type Call = (n: number) => Promise<Row>;
type Load = (id: number | string) => Promise<Row>;

async function wrapping(config: Config, load: Load): Promise<Call> {
  const { wrap } = await openContender(config);
  if (config.isCold) return (n) => wrap(`user:${n}`, () => load(n % KEYS));
  const keys = Array.from({ length: KEYS }, (_, id) => `user:${id}`);
  return (n) => wrap(keys[n % KEYS] as string, () => load(n % KEYS));
}

async function memoize({ contender, max }: Config, load: Load): Promise<Load> {
  if (roleOf(contender) === 'subject') {
    const { openTierkeep } = await import('../contenders/tierkeep.js');
    return (await openTierkeep({ max })).memoize(load, { name: 'user', ttl: TTL });
  }
  const { createCache } = await import('async-cache-dedupe');
  const cache = createCache({
    ttl: TTL / 1000,
    storage: { type: 'memory', options: { size: max } },
  }).define('user', load);
  return cache.user.bind(cache);
}

/** The contender's name ends in the type of the argument. */
async function memoizing(config: Config, load: Load): Promise<Call> {
  const user = await memoize(config, load);
  const toArgument = config.contender.endsWith('/string') ? String : Number;
  const ids = Array.from({ length: KEYS }, (_, id) => toArgument(id));
  return (n) => user(ids[n % KEYS] as string | number);
}

export async function create(config: Config) {
  const rows = makeRows(KEYS);
  let loads = 0;
  const load: Load = async (id) => {
    loads++;
    return rows[Number(id)] as Row;
  };

  async function open() {
    const call = await (config.memoized ? memoizing : wrapping)(config, load);
    if (!config.isCold) {
      loads = 0;
      // Loads every row, then reads them all back whole, so the rounds begin after a run of hits.
      // The measured loop has time to check only a row's id.
      for (let pass = 0; pass < 2; pass++) {
        for (let first = 0; first < KEYS; first += FILL_BATCH) {
          const batch = rows.slice(first, first + FILL_BATCH);
          deepStrictEqual(await Promise.all(batch.map(({ id }) => call(id))), batch);
        }
      }
      deepStrictEqual(loads, KEYS);
    }
    return createLoop({ call, isRight: (row, n) => row.id === n % KEYS }, config.callers);
  }

  let loop = await open();
  return {
    async run(ms: number) {
      // async-cache-dedupe adds to a Map and deletes from it on each hit, which costs more once that
      // Map has been through a full collection. A new cache for each round is its best case.
      if (config.memoized) loop = await open();
      loads = 0;
      return { ...(await loop(ms)), loads };
    },
  };
}

serve(create);
