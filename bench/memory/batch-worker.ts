import { equal, ok } from 'node:assert/strict';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { type Setup, TTL } from '../contenders/contender.js';
import { openTierkeep } from '../contenders/tierkeep.js';
import { median } from '../harness/numbers.js';
import { makeRows, type Row } from '../harness/rows.js';
import { serve } from '../harness/serve.js';
import { longestStall } from './stall.js';

export type Operation = 'mset' | 'mget' | 'mdel' | 'loader';

export async function create(config: Setup & { largest: number }) {
  const cache = await openTierkeep(config);
  const allRows = makeRows(config.largest);
  let fetched = 0;
  const users = cache.loader(
    async (ids: number[]) => {
      fetched += ids.length;
      return ids.map((id) => allRows[id]);
    },
    { name: 'users', ttl: TTL },
  );

  /** What comes before a call, the call itself, and the check of its result. */
  function stepsOf(operation: Operation, rows: Row[]) {
    const ids = rows.map(({ id }) => id);
    const items = rows.map((value) => ({ key: `user:${value.id}`, value }));
    const keys = items.map(({ key }) => key);
    const areRight = (values: unknown[]) => ids.every((id) => (values[id] as Row)?.id === id);
    const mset = () => cache.mset(items, { ttl: TTL, strict: true });
    return {
      mset: {
        prepare: () => cache.mdel(keys),
        call: mset,
        check: async () => ok(areRight(await cache.mget(keys))),
      },
      mget: {
        prepare: mset,
        call: () => cache.mget(keys),
        check: (all: unknown[]) => ok(areRight(all)),
      },
      mdel: {
        prepare: mset,
        call: async () => [await cache.mdel(keys, { strict: true })],
        check: async () => ok(!(await cache.mhas(keys)).includes(true)),
      },
      loader: {
        async prepare() {
          fetched = 0;
          await users.clear();
        },
        call: () => users.getMany(ids),
        check(all: unknown[]) {
          ok(areRight(all.map((each) => (each as PromiseFulfilledResult<Row>).value)));
          equal(fetched, ids.length);
        },
      },
    }[operation];
  }

  return {
    /** The medians over the calls of the ms per key and of a call's longest stall, and the worst stall. */
    async measure(operation: Operation, size: number, calls: number) {
      const { prepare, call, check } = stepsOf(operation, allRows.slice(0, size));
      const times: number[] = [];
      const stalls: number[] = [];
      for (let n = 0; n < calls; n++) {
        await prepare();
        await nextTurn();
        let result: unknown[] = [];
        const stall = await longestStall(async () => {
          const start = performance.now();
          result = await call();
          times.push((performance.now() - start) / size);
        });
        stalls.push(stall);
        await check(result);
      }
      equal(cache.stats().errors, 0);
      return { time: median(times), stall: median(stalls), worst: Math.max(...stalls) };
    },
  };
}

serve(create);
