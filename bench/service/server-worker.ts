import { deepStrictEqual } from 'node:assert';
import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Setup } from '../contenders/contender.js';
import { openContender } from '../contenders/index.js';
import { openLimiter } from '../contenders/limiters.js';
import { makeRows, type Row } from '../harness/rows.js';
import { cpuTime, serve } from '../harness/serve.js';
import { createTurns, rest } from './turns.js';
import { CONNECTIONS, KEYS, NO_CACHE, type Workload } from './workloads.js';

interface Config extends Setup {
  readonly kind: Workload['kind'];
}

const FILL_BATCH = 100;

export async function create(config: Config) {
  const rows = makeRows(KEYS);
  const counts = { requests: 0, loads: 0 };
  let failure: unknown;

  async function load(n: number): Promise<Row> {
    counts.loads++;
    return rows[n % KEYS] as Row;
  }

  /** Gives the function that fetches the row for request number `n`. */
  async function open(): Promise<(n: number) => Promise<Row>> {
    const { contender, url, kind } = config;
    if (contender === NO_CACHE) return load;
    if (kind === 'limiter') {
      const { call, isRight } = await openLimiter({ contender, url, keys: KEYS });
      return async (n) => {
        const result = await call(n);
        if (!isRight(result, n)) throw new Error(`Request ${n} got ${JSON.stringify(result)}.`);
        return rows[n % KEYS] as Row;
      };
    }

    const { wrap, set } = await openContender(config);
    if (kind === 'set') {
      return async (n) => {
        const row = rows[n % KEYS] as Row;
        await set(`user:${n}`, row);
        return row;
      };
    }
    if (kind === 'miss') return (n) => wrap(`user:${n}`, () => load(n));
    const read = (n: number) => wrap(`user:${n % KEYS}`, () => load(n));
    // Loads each row, then reads it back whole. The handler checks only its id.
    for (let first = 0; first < KEYS; first += FILL_BATCH) {
      const batch = rows.slice(first, first + FILL_BATCH);
      const pass = () => Promise.all(batch.map(({ id }) => read(id)));
      await pass();
      deepStrictEqual(await pass(), batch);
    }
    return read;
  }

  const fetchRow = await open();
  const turns = createTurns(CONNECTIONS, async (response: ServerResponse) => {
    const n = counts.requests++;
    try {
      const row = await fetchRow(n);
      if (row.id !== n % KEYS) throw new Error(`Request ${n} got row ${row.id}.`);
      response.setHeader('Content-Type', 'application/json').end(JSON.stringify(row));
    } catch (error) {
      failure ??= error;
      response.writeHead(500).end();
    }
  });
  const server = createServer((_, response) => turns.arrive(response));
  await once(server.listen(0, '127.0.0.1'), 'listening');

  return {
    url: () => `http://127.0.0.1:${(server.address() as AddressInfo).port}/`,

    turn: turns.take,
    rest,

    /** The totals so far, once every connection waits for the next turn. */
    async usage() {
      await turns.allHeld();
      if (failure) throw failure;
      return { ...counts, cpu: cpuTime() };
    },
  };
}

serve(create);
