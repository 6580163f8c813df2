import { afterEach, beforeEach, vi } from 'vitest';
import { type CacheManager, type CreateCacheOptions, createCache } from '../../src/index.js';
import { deferred, settle } from './async.js';

/** Gives each test a fake clock, and returns a `createCache` whose caches are closed after it. */
export function useFakeClock(): (options?: CreateCacheOptions) => CacheManager {
  const caches: CacheManager[] = [];
  beforeEach(() => {
    vi.useFakeTimers();
  });
  afterEach(async () => {
    const closing = Promise.all(caches.splice(0).map((cache) => cache.disconnect()));
    await advance(12_000, 1000);
    await closing;
    vi.useRealTimers();
  });
  return (options) => {
    const cache = createCache(options);
    caches.push(cache);
    return cache;
  };
}

/** Moves the fake clock on, and lets promises and batches run after every `step` ms. */
export async function advance(ms: number, step = 25): Promise<void> {
  await settle();
  for (let left = ms; left > 0; left -= step) {
    vi.advanceTimersByTime(Math.min(step, left));
    await settle();
  }
}

/** A loader that the test ends. `started` resolves once the cache has called it. */
export function slowLoader<T = string>() {
  const started = deferred();
  const result = deferred<T>();
  const load = vi.fn((_context?: unknown) => {
    started.resolve();
    return result.promise;
  });
  return { load, started: started.promise, resolve: result.resolve, reject: result.reject };
}

/** Shows how a promise stands now, without waiting for it. */
export function watch<T>(promise: Promise<T>): { done: boolean; value?: T; error?: unknown } {
  const state: { done: boolean; value?: T; error?: unknown } = { done: false };
  promise.then(
    (value) => Object.assign(state, { done: true, value }),
    (error) => Object.assign(state, { done: true, error }),
  );
  return state;
}
