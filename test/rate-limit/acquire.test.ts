import { getEventListeners } from 'node:events';
import { beforeEach, expect, test, vi } from 'vitest';
import { RateLimitError } from '../../src/rate-limit/index.js';
import { deferred, settle } from '../support/async.js';
import { Keyv, plainKeyv } from '../support/keyv.js';
import { fakeTimers, limiterFor, START } from './support.js';

beforeEach(fakeTimers);

async function advance(ms: number) {
  await settle();
  await vi.advanceTimersByTimeAsync(ms);
  await settle();
}

/** Starts an `acquire` for each set of options. The list fills with how and when each one ends. */
function start(limiter, calls, key = 'k') {
  const log = [];
  calls.forEach((options, at) => {
    limiter.acquire(key, options).then(
      () => log.push([at, Date.now() - START]),
      (error) => log.push([at, Date.now() - START, error.code ?? error, error.retryAfter]),
    );
  });
  return log;
}

test.each([
  ['in memory', () => undefined],
  ['on a store', () => plainKeyv()],
])('%s, waiters go in order, and a low cost does not overtake', async (_, createStore) => {
  const limiter = limiterFor({ store: createStore(), limit: 3, window: 1000 });
  const log = start(limiter, [{ cost: 2 }, { cost: 3 }, {}, {}, {}, {}]);
  await advance(0);
  expect(limiter.stats().waiting).toBe(5);
  for (let second = 0; second < 3; second++) await advance(1000);
  expect(log).toEqual([
    [0, 0],
    [1, 1000],
    [2, 2000],
    [3, 2000],
    [4, 2000],
    [5, 3000],
  ]);
  expect(limiter.stats()).toMatchObject({ allowed: 6, refused: 0, waiting: 0 });
  expect(vi.getTimerCount()).toBe(0);
});

test('a call that cannot be served within maxWait is told as soon as that is known', async () => {
  const limiter = limiterFor({ limit: 1, window: 1000 });
  const log = start(limiter, [
    { maxWait: 0 },
    { maxWait: 999 },
    { maxWait: '1s' },
    { maxWait: 1500 },
  ]);
  await advance(5000);
  expect(log).toEqual([
    [0, 0],
    [1, 0, 'RATE_LIMITED', 1000],
    [2, 1000],
    [3, 1000, 'RATE_LIMITED', 1000],
  ]);
  expect(limiter.stats()).toMatchObject({ allowed: 2, refused: 2 });
});

test('the error names the rule, and has the wait of its own cost', async () => {
  const limiter = limiterFor({ name: 'api', algorithm: 'token-bucket', limit: 5, window: '5s' });
  start(limiter, [{ cost: 5 }, {}]);
  await advance(0);
  const error = await limiter.acquire('k', { cost: 4, maxWait: 10 }).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(RateLimitError);
  expect(error).toMatchObject({ code: 'RATE_LIMITED', rule: 'api', retryAfter: 4000 });
});

test('a cost that fits is served once the one before it is turned away', async () => {
  const limiter = limiterFor({ limit: 3, window: 1000 });
  const log = start(
    limiter,
    [2, 3, 1].map((cost) => ({ cost, maxWait: 0 })),
  );
  await advance(0);
  expect(log.sort()).toEqual([
    [0, 0],
    [1, 0, 'RATE_LIMITED', 1000],
    [2, 0],
  ]);
});

test('maxQueue bounds those who wait, over all keys, but not those who need not', async () => {
  const limiter = limiterFor({ store: plainKeyv(), limit: 50, window: 1000, maxQueue: 2 });
  const log = start(limiter, Array(53).fill({}));
  await advance(0);
  expect(log.length).toBe(51);
  expect(log.at(-1)).toEqual([52, 0, 'RATE_LIMIT_QUEUE_FULL', 1000]);
  const other = start(limiter, [{ cost: 50 }, {}], 'other');
  await advance(0);
  expect(other).toEqual([
    [0, 0],
    [1, 0, 'RATE_LIMIT_QUEUE_FULL', 1000],
  ]);
});

test('an abort ends the wait with its reason, and lets the next one try at once', async () => {
  const limiter = limiterFor({ limit: 2, window: 1000 });
  const controller = new AbortController();
  const { signal } = controller;
  const log = start(limiter, [{}, { cost: 2, signal }, {}]);
  await advance(10);
  controller.abort('bored');
  await advance(0);
  expect(log).toEqual([
    [0, 0],
    [1, 10, 'bored', undefined],
    [2, 10],
  ]);
  await expect(limiter.acquire('other', { signal })).rejects.toBe('bored');
  expect(await limiter.peek('other')).toMatchObject({ remaining: 2 });
  expect(vi.getTimerCount()).toBe(0);
});

test('a permit that is granted after an abort is given back', async () => {
  const reading = deferred();
  const data = new Map();
  const store = new Keyv({
    store: {
      get: (key) => reading.promise.then(() => data.get(key)),
      set: async (key, value) => data.set(key, value),
      delete: async (key) => data.delete(key),
      clear: async () => data.clear(),
    },
  });
  const limiter = limiterFor({ store, limit: 1, window: '1m' });
  const controller = new AbortController();
  const log = start(limiter, [{ signal: controller.signal }, {}]);
  await advance(0);
  controller.abort('bored');
  reading.resolve();
  await advance(0);
  expect(log).toEqual([
    [0, 0, 'bored', undefined],
    [1, 0],
  ]);
});

test('many waiters put one listener on a signal, and leave none', async () => {
  const limiter = limiterFor({ limit: 25, window: 1000 });
  const { signal } = new AbortController();
  start(limiter, Array(50).fill({ signal }));
  await advance(0);
  expect(getEventListeners(signal, 'abort')).toHaveLength(1);
  await advance(1000);
  expect(getEventListeners(signal, 'abort')).toHaveLength(0);
});

test.each(['refund', 'reset'])('a %s wakes the line', async (method) => {
  const limiter = limiterFor({ limit: 1, window: '1y' });
  const log = start(limiter, [{}, {}]);
  await advance(10);
  await limiter[method]('k');
  await advance(0);
  expect(log).toEqual([
    [0, 0],
    [1, 10],
  ]);
});

test('a reset by another limiter on the store is noticed within a second', async () => {
  const options = { name: 'shared', store: plainKeyv(), limit: 1, window: '1h' };
  const log = start(limiterFor(options), [{}, {}]);
  await advance(0);
  await limiterFor(options).reset('k');
  await advance(1000);
  expect(log).toEqual([
    [0, 0],
    [1, 1000],
  ]);
});

test('users do not wait behind background work, and count once however long they wait', async () => {
  const limiter = limiterFor({ limit: 6, window: '10s', adaptive: true });
  const user = { priority: 'user', cost: 5 };
  const log = start(limiter, [{}, { maxWait: '1h' }, user, user]);
  await advance(30_000);
  expect(log.sort()).toEqual([
    [0, 0],
    [1, 10_000],
    [2, 0],
    [3, 10_000],
  ]);
  expect(await limiter.peek('k')).toMatchObject({ recentUserActivity: 2 });
});

test('wrap spends a permit for each call, by its key, and keeps this and errors', async () => {
  const limiter = limiterFor({ limit: 1, window: 1000 });
  const client = {
    base: 'https://',
    call: limiter.wrap(
      function (host: string) {
        if (host === 'bad') throw new RangeError(host);
        return this.base + host;
      },
      { key: (host) => host, maxWait: 0 },
    ),
  };
  expect(await Promise.all([client.call('a'), client.call('b')])).toEqual([
    'https://a',
    'https://b',
  ]);
  await expect(client.call('a')).rejects.toMatchObject({ code: 'RATE_LIMITED', retryAfter: 1000 });
  await expect(client.call('bad')).rejects.toThrow(RangeError);
  await limiter.wrap(() => 1)();
  expect(await limiter.peek('default')).toMatchObject({ allowed: false });
});

test('disconnect rejects waiters and later calls, and leaves no timer', async () => {
  const limiter = limiterFor({ limit: 1, window: '1h' });
  const log = start(limiter, [{}, {}, {}]);
  await advance(0);
  await limiter.disconnect();
  await advance(0);
  expect(log.slice(1)).toEqual([1, 2].map((at) => [at, 0, 'LIMITER_CLOSED', Infinity]));
  expect(vi.getTimerCount()).toBe(0);
  await expect(limiter.consume('k')).rejects.toMatchObject({ code: 'LIMITER_CLOSED' });
});
