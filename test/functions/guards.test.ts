import { afterEach, describe, expect, it, vi } from 'vitest';
import { createCache, createRateLimiter } from '../../src/index.js';
import { settle } from '../support/async.js';
import { batchesOf, coded, echo, held, range, rowsOf } from './setup.js';

afterEach(() => void vi.useRealTimers());

describe('a batch is one load for', () => {
  it('retry, also when that is a default of the cache', async () => {
    const cache = createCache({ retry: { delay: 1 } });
    const fetchMany = echo().mockImplementationOnce(async (ids) => {
      ids.length = 0;
      throw new Error('once');
    });
    const results = await cache.loader(fetchMany, { name: 'row' }).getMany(range(5));
    expect(results.map(({ value }) => value)).toEqual(rowsOf(range(5)));
    expect(fetchMany).toHaveBeenCalledTimes(2);
    expect(cache.stats().loads.retries).toBe(1);
  });

  it('the circuit, which an Error for one id does not open', async () => {
    const fetchMany = vi.fn(async (ids) => new Map(ids.map((id) => [id, new Error('one')])));
    const rows = createCache().loader(fetchMany, { name: 'row', circuitBreaker: { threshold: 2 } });
    for (const _ of range(3)) await rows.getMany(range(10));
    fetchMany.mockRejectedValue(new Error('down'));
    for (const _ of range(2)) await rows.getMany(range(10));
    await expect(rows.get(1)).rejects.toEqual(coded('CIRCUIT_OPEN'));
    expect(fetchMany).toHaveBeenCalledTimes(5);
  });

  it('concurrency and the counts of running and queued loads', async () => {
    const cache = createCache();
    const { fn, calls } = held();
    const rows = cache.loader(fn, { name: 'row', maxBatchSize: 10, concurrency: 1 });
    const results = rows.getMany(range(30));
    for (const queued of [2, 1, 0]) {
      await settle();
      expect(cache.stats().loads).toMatchObject({ running: 1, queued });
      calls.at(-1).resolve([]);
    }
    await results;
    expect(cache.stats().loads).toMatchObject({ running: 0, queued: 0, count: 30 });
  });
});

describe('timeout', () => {
  it('aborts the signal of a batch only when all its ids have timed out', async () => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    const cache = createCache();
    const { fn, calls } = held();
    const results = cache.loader(fn, { name: 'row', timeout: 100 }).getMany([1, 2]);
    await settle();
    const { signal } = calls[0].args[2];
    const abortedAtTimeout = [];
    cache.on('load', () => abortedAtTimeout.push(signal.aborted));
    vi.advanceTimersByTime(100);
    expect(abortedAtTimeout).toEqual([false, false]);
    expect(signal.reason).toEqual(coded('LOAD_TIMEOUT'));
    expect((await results).map(({ reason }) => reason.code)).toEqual(Array(2).fill('LOAD_TIMEOUT'));
    calls[0].resolve(rowsOf([1, 2]));
    await settle();
    expect(cache.stats().sets).toBe(0);
  });
});

const FORMS = [
  ['wrap', (cache, options) => (id) => cache.wrap(id, () => ({ id }), options)],
  ['memoize', (cache, options) => cache.memoize((id) => ({ id }), { name: 'row', ...options })],
  ['loader', (cache, options) => cache.loader(rowsOf, { name: 'row', ...options }).get],
];

function limiterOf(limit: number) {
  return createRateLimiter({ name: 'origin', algorithm: 'fixed-window', limit, window: '1m' });
}

describe.each(FORMS)('rateLimit on %s', (_name, make) => {
  it('spends a permit on a load, and none on hits or joined callers', async () => {
    const limiter = limiterOf(10);
    const get = make(createCache(), { rateLimit: limiter });
    await Promise.all([get(1), get(1), get(1)]);
    await get(1);
    expect((await limiter.peek('load')).remaining).toBe(9);
  });

  it('makes a load wait for its permit', async () => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'Date'] });
    const get = make(createCache(), { rateLimit: limiterOf(1) });
    await get(1);
    const answered = vi.fn();
    void get(2).then(answered);
    await settle();
    await vi.advanceTimersByTimeAsync(59_000);
    expect(answered).not.toHaveBeenCalled();
    await vi.advanceTimersByTimeAsync(1100);
    expect(answered).toHaveBeenCalledWith({ id: 2 });
  });

  it('refuses a load past maxWait without a retry, and still serves hits', async () => {
    const cache = createCache();
    const get = make(cache, { rateLimit: { limiter: limiterOf(1), maxWait: 0 }, retry: 3 });
    await get(1);
    const refusal = { code: 'RATE_LIMITED', retryAfter: expect.any(Number) };
    await expect(get(2)).rejects.toMatchObject(refusal);
    expect(await get(1)).toEqual({ id: 1 });
    expect(cache.stats().loads.retries).toBe(0);
  });

  it('counts a refresh as background', async () => {
    vi.useFakeTimers({ toFake: ['Date'] });
    const limiter = limiterOf(10);
    const priorities = [];
    limiter.on('allowed', ({ priority }) => priorities.push(priority));
    const get = make(createCache(), { rateLimit: limiter, ttl: 100, refreshThreshold: 50 });
    await get(1);
    vi.setSystemTime(Date.now() + 60);
    await get(1);
    await settle();
    expect(priorities).toEqual(['user', 'background']);
  });

  /** The key 1 is about to expire, and its refresh waits for a permit. */
  async function withRefreshWaiting(limiter, spend: number) {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'Date'] });
    const get = make(createCache(), { rateLimit: limiter, ttl: 100, refreshThreshold: 50 });
    await get(1);
    await limiter.consume('load', { cost: spend });
    vi.advanceTimersByTime(60);
    await get(1);
    await settle();
    expect(limiter.stats().waiting).toBe(1);
    vi.advanceTimersByTime(60);
    return get;
  }

  it('gives a waiting refresh the priority of a user who joins it', async () => {
    const limiter = createRateLimiter({ limit: 10, window: '1h', adaptive: true });
    const get = await withRefreshWaiting(limiter, 5);
    const answered = vi.fn();
    void get(1).then(answered);
    await settle();
    expect(answered).toHaveBeenCalledWith({ id: 1 });
    expect(limiter.stats().waiting).toBe(0);
    expect((await limiter.peek('load', { priority: 'user' })).remaining).toBe(3);
  });

  it('keeps the place of a refresh that a user joins, where there is one line', async () => {
    const limiter = limiterOf(2);
    const get = await withRefreshWaiting(limiter, 1);
    const order = [];
    void get(2).then(() => order.push(2));
    await settle();
    void get(1).then(() => order.push(1));
    await settle();
    await limiter.refund('load');
    await settle();
    expect(order).toEqual([1]);
  });

  it('leaves the queue of the limiter when the load times out', async () => {
    const limiter = limiterOf(1);
    await limiter.consume('load');
    const get = make(createCache(), { rateLimit: limiter, timeout: 5 });
    await expect(get(1)).rejects.toEqual(coded('LOAD_TIMEOUT'));
    await settle();
    expect(limiter.stats().waiting).toBe(0);
  });
});

it('spends one permit on each batch, under the key and the cost that were chosen', async () => {
  const limiter = limiterOf(10);
  const fetchMany = echo();
  const rateLimit = { limiter, key: (prefix) => `for ${prefix}`, cost: 2 };
  const rows = createCache().loader(fetchMany, { name: 'row', maxBatchSize: 50, rateLimit });
  await rows.getMany(range(150));
  expect(batchesOf(fetchMany)).toHaveLength(3);
  expect((await limiter.peek('for row:')).remaining).toBe(4);
});
