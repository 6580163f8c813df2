import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it, vi } from 'vitest';
import { settle } from '../support/async.js';
import { advance, slowLoader, useFakeClock, watch } from '../support/caches.js';

const createCache = useFakeClock();
const down = new Error('origin');
const fail = () => Promise.reject(down);

describe('retry', () => {
  it('calls the loader again after jittered delays, for all callers at once', async () => {
    const cache = createCache({ retry: { retries: 3, delay: 100, maxDelay: 400 } });
    const retried = vi.fn();
    cache.on('retry', retried);
    const load = vi
      .fn()
      .mockImplementationOnce(fail)
      .mockImplementationOnce(fail)
      .mockReturnValue(1);
    const answers = Promise.all([cache.wrap('k', load), cache.wrap('k', load)]);
    await advance(1000);
    expect(await answers).toEqual([1, 1]);
    const events = retried.mock.calls.map(([event]) => event);
    expect(events).toMatchObject([1, 2].map((attempt) => ({ key: 'k', attempt, error: down })));
    expect(events.every(({ delay }) => delay <= 400)).toBe(true);
    expect(cache.stats().loads).toMatchObject({ count: 1, retries: 2, failures: 0 });
  });

  it('gives up after its retries, or when `when` says no', async () => {
    const cache = createCache();
    const [counted, refused] = [vi.fn(fail), vi.fn(fail)];
    const answers = [
      watch(cache.wrap('a', counted, { retry: 2 })),
      watch(cache.wrap('b', refused, { retry: { when: (error) => error !== down } })),
    ];
    await advance(5000);
    expect(answers.map(({ error }) => error)).toEqual([down, down]);
    expect([counted.mock.calls.length, refused.mock.calls.length]).toEqual([3, 1]);
  });

  it('stops at the timeout', async () => {
    const load = vi.fn(fail);
    const answer = watch(createCache().wrap('k', load, { retry: 1000, timeout: 500 }));
    await advance(500);
    const calls = load.mock.calls.length;
    await advance(30_000, 1000);
    expect([answer.error.code, load.mock.calls.length]).toEqual(['LOAD_TIMEOUT', calls]);
  });
});

describe('circuitBreaker', () => {
  it('opens, refuses loads, serves stale, and closes after a good trial', async () => {
    const cache = createCache();
    const states = [];
    cache.on('circuit', ({ state }) => states.push(state));
    // A new object for each call, as options written inline are.
    const options = () => ({ circuitBreaker: { threshold: 2, halfOpenAfter: 1000 } });
    await cache.set('stale', 'old');
    await cache.expire('stale');
    for (const key of ['a', 'b']) await expect(cache.wrap(key, fail, options())).rejects.toBe(down);
    const load = vi.fn(() => 1);
    await expect(cache.wrap('c', load, options())).rejects.toMatchObject({ code: 'CIRCUIT_OPEN' });
    expect(await cache.wrap('stale', load, { ...options(), staleIfError: '1h' })).toBe('old');
    expect(load).not.toHaveBeenCalled();
    expect(await cache.namespace('other').wrap('c', load, options())).toBe(1);
    await advance(1000);
    expect(await cache.wrap('c', load, options())).toBe(1);
    expect(states).toEqual(['open', 'half-open', 'closed']);
  });

  it('counts a timeout as a failure, and does not retry its own refusal', async () => {
    const cache = createCache({ circuitBreaker: { threshold: 1 }, timeout: 100, retry: 5 });
    const hung = watch(cache.wrap('a', slowLoader().load));
    await advance(100);
    expect(hung.error.code).toBe('LOAD_TIMEOUT');
    const { retries } = cache.stats().loads;
    await expect(cache.wrap('b', () => 1)).rejects.toMatchObject({ code: 'CIRCUIT_OPEN' });
    expect([retries, cache.stats().loads.retries]).toEqual([0, 0]);
  });
});

describe('concurrency', () => {
  it('runs so many, queues so many, and refuses the rest', async () => {
    const cache = createCache();
    const queued = vi.fn();
    cache.on('queued', queued);
    const loaders = Array.from({ length: 4 }, () => slowLoader());
    const answers = loaders.map(({ load }, key) =>
      watch(cache.wrap(key, load, { concurrency: { limit: 2, queue: 1 } })),
    );
    await settle();
    expect(cache.stats().loads).toMatchObject({ running: 2, queued: 1 });
    expect(queued).toHaveBeenCalledExactlyOnceWith({ key: '2' });
    expect(answers[3].error).toMatchObject({ code: 'LOAD_QUEUE_FULL' });
    loaders[0].reject(down);
    await settle();
    expect(cache.stats().loads).toMatchObject({ running: 2, queued: 0 });
    expect(loaders[2].load).toHaveBeenCalledTimes(1);
  });

  it('skips a queued load that has timed out, and goes on to the next', async () => {
    const cache = createCache({ concurrency: 1 });
    const first = slowLoader();
    const skipped = vi.fn();
    const answers = [
      watch(cache.wrap('a', first.load)),
      watch(cache.wrap('b', skipped, { timeout: 50 })),
      watch(cache.wrap('c', () => 3)),
    ];
    await advance(50);
    first.resolve(1);
    await settle();
    expect(answers.map(({ value, error }) => value ?? error.code)).toEqual([1, 'LOAD_TIMEOUT', 3]);
    expect(skipped).not.toHaveBeenCalled();
  });

  it('takes its place back from a loader that never settles', async () => {
    const cache = createCache({ concurrency: 1, maxLoadAge: 1000 });
    void cache.wrap('a', slowLoader().load);
    const next = watch(cache.wrap('b', () => 2));
    await advance(1000);
    expect(next.value).toBe(2);
  });

  it("runs a queued loader in its own caller's async context", async () => {
    const cache = createCache({ concurrency: 1 });
    const storage = new AsyncLocalStorage();
    const ask = (key) => storage.run(key, () => cache.wrap(key, async () => storage.getStore()));
    expect(await Promise.all(['a', 'b', 'c'].map(ask))).toEqual(['a', 'b', 'c']);
  });
});

it.each([
  [{ retry: -1 }, /retry.retries/],
  [{ retry: { retires: 1 } }, /Did you mean "retries"/],
  [{ circuitBreaker: { threshold: 0 } }, /circuitBreaker.threshold/],
  [{ concurrency: 0 }, /concurrency.limit/],
  [{ concurrency: 'many' }, /concurrency/],
  [{ rateLimit: {} }, /rateLimit.limiter/],
])('refuses %j', (options, message) => {
  expect(() => createCache(options)).toThrow(message);
});
