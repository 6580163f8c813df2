import { equal } from 'node:assert/strict';
import { setImmediate as nextTurn, setTimeout as pause } from 'node:timers/promises';
import type { Cache } from 'tierkeep';
import { TTL } from '../contenders/contender.js';
import { openTierkeep } from '../contenders/tierkeep.js';
import { liveBytes, serve } from '../harness/serve.js';
import { keyOf, payloadBytes, valueFor } from './entries.js';
import { longestStall } from './stall.js';

/** A prime, so that stepping by it visits every entry, far from the order of writing. */
const STRIDE = 7919;
const CALLS_PER_TURN = 500;
const SWEEP_PATIENCE = 120_000;

const sizeOf = (cache: Cache) => cache.stats().tiers[0]?.entries;

async function measure(policy: 'lru' | 'tinylfu', entries: number) {
  const scattered = (n: number) => (n * STRIDE) % entries;

  /** Calls `operation` once per entry. Gives the ms per call, and the longest stall. */
  async function each(operation: (n: number) => Promise<unknown>) {
    liveBytes();
    const start = performance.now();
    const stall = await longestStall(async () => {
      for (let n = 0; n < entries; n++) {
        await operation(n);
        if (n % CALLS_PER_TURN === 0) await nextTurn();
      }
    });
    return { time: (performance.now() - start) / entries, stall };
  }

  /** Runs something that removes `removed` entries. Gives the ms per entry held, and the stall. */
  async function removal(cache: Cache, removed: number, work: () => Promise<unknown>) {
    const before = sizeOf(cache) ?? 0;
    liveBytes();
    const start = performance.now();
    const stall = await longestStall(work);
    const time = (performance.now() - start) / before;
    equal(sizeOf(cache), before - removed);
    return { time, stall };
  }

  /** Never lets a timer run, so the sweeper finds every entry still there. */
  async function filled(ttl: number): Promise<Cache> {
    const cache = await openTierkeep({ max: entries }, { policy, sweepInterval: 1 });
    for (let n = 0; n < entries; n++) await cache.set(keyOf(n), valueFor(n), ttl);
    equal(sizeOf(cache), entries);
    return cache;
  }

  async function operations() {
    const payload = payloadBytes(entries);
    const empty = liveBytes();
    const cache = await openTierkeep({ max: entries }, { policy });
    const set = await each((n) => cache.set(keyOf(n), valueFor(n), TTL));
    const bytes = (liveBytes() - empty) / entries - payload;
    const get = await each((n) => cache.get(keyOf(scattered(n))));
    equal(cache.stats().hits, entries);
    const evict = await each((n) => cache.set(keyOf(entries + n), valueFor(n), TTL));
    equal(cache.stats().evictions, entries);
    const clear = await removal(cache, entries, () => cache.clear());
    return { bytes, set, get, evict, clear };
  }

  async function deletes() {
    const cache = await filled(TTL);
    const matching = (pattern: string, expected: number) =>
      removal(cache, expected, async () => equal(await cache.deleteByPattern(pattern), expected));
    const tenth = await matching('user:*7', entries / 10);
    return { tenth, all: await matching('user:*', entries - entries / 10) };
  }

  async function sweep() {
    const cache = await filled(100);
    return removal(cache, entries, async () => {
      const deadline = performance.now() + SWEEP_PATIENCE;
      while (sizeOf(cache) !== 0 && performance.now() < deadline) await pause(50);
    });
  }

  return { ...(await operations()), ...(await deletes()), sweep: await sweep() };
}

export function create({ contender }: { contender: string }) {
  const policy = contender.endsWith('/tinylfu') ? 'tinylfu' : 'lru';
  return { measure: (entries: number) => measure(policy, entries) };
}

serve(create);
