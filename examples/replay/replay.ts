import { setImmediate } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type { Cache } from 'tierkeep';
import type { Product, Shop } from './shop.js';

export type Traffic = AsyncIterable<string[]> | Iterable<string[]>;

export interface Totals {
  requests: number;
  /** Those that reached the database through the cache. */
  queries: number;
  /** In ms. */
  timeWithout: number;
  timeWith: number;
}

/**
 * Serves each request twice, one at a time: from the database, and through the cache. The two take
 * turns chunk by chunk, so a trace is read once, and a busy moment of the machine slows both.
 */
export async function replay(
  traffic: Traffic,
  shop: Shop,
  cache: Cache,
  signal: AbortSignal,
): Promise<Totals> {
  const totals = { requests: 0, queries: 0, timeWithout: 0, timeWith: 0 };
  const direct = async (key: string) => shop.product(key);
  const cached = (key: string) =>
    cache.wrap(`product:${key}`, () => {
      totals.queries++;
      return shop.product(key);
    });

  for await (const keys of traffic) {
    const without = await timed(keys, direct, signal);
    const withCache = await timed(keys, cached, signal);
    if (!isDeepStrictEqual(withCache.answers, without.answers)) {
      throw new Error('The cache and the database gave different answers.');
    }
    totals.requests += keys.length;
    totals.timeWithout += without.time;
    totals.timeWith += withCache.time;
    // Nothing above need wait for the event loop, and Ctrl-C is heard only there.
    await setImmediate();
  }
  return totals;
}

async function timed(
  keys: string[],
  serve: (key: string) => Promise<Product>,
  signal: AbortSignal,
) {
  const answers: Product[] = [];
  const started = performance.now();
  for (const key of keys) {
    signal.throwIfAborted();
    answers.push(await serve(key));
  }
  return { answers, time: performance.now() - started };
}
