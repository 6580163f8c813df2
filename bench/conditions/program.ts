// The one program that both libraries run. Its keys, values and calls depend on the cell alone.
import { createHash } from 'node:crypto';
import { TTL } from '../contenders/contender.js';
import type { Cell } from './grid.js';

/** The part of cache-manager's API that the program uses. */
export interface ProgramCache {
  get(key: string): Promise<unknown>;
  set(key: string, value: unknown, ttl: number): Promise<unknown>;
  del(key: string): Promise<unknown>;
  wrap(key: string, load: () => Promise<unknown>, ttl: number): Promise<unknown>;
}

/** For each count, more is better. */
export interface Counts {
  /** Keys in Redis once the writes have resolved. */
  stored: number;
  /** Reads that gave the right value. */
  found: number;
  /** Deleted keys that are gone from Redis. */
  deleted: number;
  /** Other keys that are still there at the end. */
  kept: number;
}

const SEED = 'conditions';
/** Longer than the default `storeTimeout`. */
export const BLOCK_MS = 600;
export const BLOCKED_TURNS = 3;
export const BLOCK_EVERY_MS = 3000;

const seededBytes = (name: string, outputLength: number) =>
  createHash('shake128', { outputLength }).update(`${SEED} ${name}`).digest();

function itemsOf({ burst, valueBytes }: Cell) {
  const text = seededBytes('text', Math.ceil((valueBytes + burst) * 0.75) + 3).toString('base64');
  const choices = seededBytes('choices', 3 * burst);
  const chance = (id: number, nth: number) => choices.readUInt8(3 * id + nth) / 256;
  return Array.from({ length: burst }, (_, id) => ({
    key: `item:${id}`,
    value: { id, text: text.slice(id, id + valueBytes) },
    writesByWrap: chance(id, 0) < 0.25,
    readsByWrap: chance(id, 1) < 0.5,
    isDeleted: id === 0 || chance(id, 2) < 0.1,
  }));
}

/** Blocks the next few turns of the event loop, and then one now and then. Returns what ends that. */
function startBlocking(): () => void {
  // It sleeps rather than spins, which leaves the processor to the cells that run beside this one.
  const block = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, BLOCK_MS);
  let turns = 0;
  let immediate = setImmediate(function onTurn() {
    block();
    if (++turns < BLOCKED_TURNS) immediate = setImmediate(onTurn);
  });
  const interval = setInterval(block, BLOCK_EVERY_MS);
  return () => {
    clearImmediate(immediate);
    clearInterval(interval);
  };
}

/** `keysInStore` asks Redis directly, and not through the cache or its link. */
export async function runProgram(
  cell: Cell,
  cache: ProgramCache,
  keysInStore: () => Promise<Set<string>>,
  onRejection: (error: unknown) => void,
): Promise<Counts> {
  const items = itemsOf(cell);
  type Item = (typeof items)[number];

  async function burst(some: Item[], call: (item: Item) => Promise<unknown>): Promise<void> {
    const stopBlocking = cell.isBlocked ? startBlocking() : undefined;
    await Promise.all(some.map((item) => call(item).catch(onRejection)));
    stopBlocking?.();
  }

  await burst(items, ({ key, value, writesByWrap }) =>
    writesByWrap ? cache.wrap(key, async () => value, TTL) : cache.set(key, value, TTL),
  );
  const stored = (await keysInStore()).size;

  let found = 0;
  // A loader that throws stores nothing, so a miss cannot make up for a lost write.
  const miss = () => Promise.reject(new Error('A wrap missed.'));
  await burst(items, async ({ key, value, readsByWrap }) => {
    const result = (await (readsByWrap ? cache.wrap(key, miss, TTL) : cache.get(key))) as
      | Item['value']
      | undefined;
    if (result?.id === value.id && result.text === value.text) found++;
  });

  const deletes = items.filter(({ isDeleted }) => isDeleted);
  await burst(deletes, ({ key }) => cache.del(key));
  const left = await keysInStore();
  const undeleted = deletes.filter(({ key }) => left.has(key)).length;
  return { stored, found, deleted: deletes.length - undeleted, kept: left.size - undeleted };
}
