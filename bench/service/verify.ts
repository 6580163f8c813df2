import { equal, ok } from 'node:assert/strict';
import type { Commander } from '../harness/redis-stats.js';
import { makeRows } from '../harness/rows.js';
import { KEYS, type Workload, writes } from './workloads.js';

/** What one turn did, as the server and Redis counted it. */
export interface Tally {
  /** The number of the turn's first request. */
  first: number;
  requests: number;
  loads: number;
  commands: number;
  keyHits: number;
}

const ROW_TEXTS = makeRows(KEYS).map((row) => JSON.stringify(row));

/**
 * Deletes a node's entries, and gives for each the request of this turn whose row it held, or -1.
 * A script would leave garbage for a contender's scripts to collect. FLUSHALL would hand Redis's
 * memory back to the system, and take any keys that a contender keeps for itself.
 */
async function takeRows(node: Commander, { first, requests }: Tally): Promise<number[]> {
  const keys = await node.command<string[]>('KEYS', '*user:*');
  const values = await Promise.all(keys.map((key) => node.command<string | null>('GET', key)));
  await Promise.all(keys.map((key) => node.command('DEL', key)));
  return keys.map((key, index) => {
    const n = Number(/user:(\d+)/.exec(key)?.[1]);
    const isOfTurn = n >= first && n < first + requests;
    return isOfTurn && values[index]?.includes(ROW_TEXTS[n % KEYS] as string) ? n : -1;
  });
}

/** Fails unless every request of a turn did what the workload claims. Deletes what it stored. */
export async function verify(
  kind: Workload['kind'],
  contender: string,
  nodes: readonly Commander[],
  tally: Tally,
): Promise<void> {
  const { requests, loads } = tally;
  equal(loads, kind === 'miss' ? requests : 0, `${contender} loaded ${loads} of ${requests}.`);
  if (writes(kind)) {
    const found = (await Promise.all(nodes.map((node) => takeRows(node, tally)))).flat();
    const right = new Set(found.filter((n) => n >= 0)).size;
    ok(
      right === requests && found.length === requests,
      `${contender} left ${right} of its ${requests} rows in Redis, under ${found.length} keys.`,
    );
    return;
  }
  const reached = kind === 'hit' ? tally.keyHits : tally.commands;
  ok(reached >= requests, `${contender} asked Redis for ${reached} of ${requests} requests.`);
}
