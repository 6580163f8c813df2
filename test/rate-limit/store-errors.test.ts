import { beforeEach, expect, test, vi } from 'vitest';
import { deferred, settle } from '../support/async.js';
import { Keyv } from '../support/keyv.js';
import { admitted, fakeTimers, limiterFor } from './support.js';

beforeEach(fakeTimers);

async function advance(ms: number) {
  await settle();
  await vi.advanceTimersByTimeAsync(ms);
  await settle();
}

/** A limiter on a store whose every call first awaits `faults.gate()`. */
function setUp(options = {}) {
  const data = new Map();
  const faults = { gate: async () => {}, calls: 0 };
  const gated =
    (work) =>
    async (...args) => {
      faults.calls++;
      await faults.gate();
      return work(...args);
    };
  const store = new Keyv({
    store: {
      get: gated((key) => data.get(key)),
      set: gated((key, value) => data.set(key, value)),
      delete: gated((key) => data.delete(key)),
      clear: gated(() => data.clear()),
    },
  });
  const limiter = limiterFor({
    store,
    limit: 2,
    window: '1m',
    storeTimeout: undefined,
    ...options,
  });
  const errors = [];
  limiter.on('error', (error) => errors.push(error));
  return { limiter, faults, errors, data };
}

const silent = () => new Promise<void>(() => {});
const broken = () => Promise.reject(new Error('redis://user:secret@127.0.0.1 is gone'));

test.each([
  [undefined, 2],
  ['allow', 5],
  ['deny', 0],
])('onStoreError %s admits %i of 5, after 500 ms of silence', async (onStoreError, expected) => {
  const { limiter, faults, errors } = setUp({ onStoreError });
  faults.gate = silent;
  const results = [];
  for (let call = 0; call < 5; call++) limiter.consume('k').then((result) => results.push(result));
  await advance(499);
  expect(results).toEqual([]);
  await advance(1);
  expect(results.map((result) => result.degraded)).toEqual(Array(5).fill(true));
  expect(results.filter((result) => result.allowed)).toHaveLength(expected);
  expect(errors).toMatchObject([{ code: 'TIER_TIMEOUT' }]);
  expect(limiter.stats().storeErrors).toBe(5);
});

test('the time behind a silent batch counts towards the timeout', async () => {
  const { limiter, faults } = setUp();
  faults.gate = silent;
  limiter.consume('a');
  await advance(100);
  const answered = vi.fn();
  limiter.consume('b').then(answered);
  await advance(500);
  expect(answered).toHaveBeenCalledOnce();
});

test('a store that keeps failing is left alone until a probe succeeds', async () => {
  const { limiter, faults, errors } = setUp({ limit: 100 });
  await limiter.consume('k', { cost: 50 });
  faults.gate = broken;
  for (let call = 0; call < 3; call++) await limiter.consume('k');
  const { calls } = faults;
  expect(await admitted(limiter, 'k', 200)).toBe(97);
  expect(faults.calls).toBe(calls);
  await advance(1000);
  expect(limiter.stats()).toMatchObject({ storeAvailable: false, storeErrors: 203 });
  expect(errors.filter((error) => error.code === 'TIER_FAILED')).toHaveLength(3);
  expect(errors.find((error) => error.code === 'TIER_FAILED').message).not.toContain('secret');

  faults.gate = async () => {};
  await advance(250);
  expect(limiter.stats().storeAvailable).toBe(true);
  expect(await admitted(limiter, 'k', 200)).toBe(50);
});

test('block, reset and refund say when the store failed, and hold in this process', async () => {
  const { limiter, faults } = setUp();
  await limiter.block('earlier', '1h');
  faults.gate = broken;
  expect(await limiter.consume('earlier')).toMatchObject({ blocked: true, degraded: true });
  expect(await limiter.block('k', '1h')).toBe(false);
  expect(await admitted(limiter, 'k', 3)).toBe(0);
  expect(await limiter.reset('k')).toBe(false);
  expect(await admitted(limiter, 'k', 3)).toBe(2);
  expect(await limiter.refund('k')).toBe(false);
  expect(await admitted(limiter, 'k', 3)).toBe(1);
});

test('a read that answers after its timeout spends nothing', async () => {
  const { limiter, faults } = setUp();
  const late = deferred();
  faults.gate = () => late.promise;
  limiter.consume('k');
  await advance(500);
  late.resolve();
  await settle();
  expect(await limiter.peek('k')).toMatchObject({ remaining: 2 });
});

test('past 100,000 calls under way, further ones are answered at once', async () => {
  const { limiter, faults } = setUp({ onStoreError: 'deny' });
  faults.gate = silent;
  for (let call = 0; call < 100_000; call++) limiter.consume('k');
  expect(await limiter.consume('k')).toMatchObject({ degraded: true });
  expect(limiter.stats().storeErrors).toBe(1);
  await advance(500);
});

test.each(['local', 'allow'])('past that bound, %s admits nothing either', async (onStoreError) => {
  const { limiter } = setUp({ onStoreError });
  expect(await admitted(limiter, 'k', 100_050)).toBe(2);
  expect(limiter.stats().storeErrors).toBe(50);
});

test('a store that keeps answering fails no call, however long the queue', async () => {
  const { limiter, faults } = setUp({ limit: 600 });
  faults.gate = () => new Promise((resolve) => setTimeout(resolve, 400));
  const count = admitted(limiter, 'k', 1000);
  for (let step = 0; step < 40; step++) await advance(100);
  expect(await count).toBe(600);
  expect(limiter.stats().storeErrors).toBe(0);
});

test('a refund goes to the count that gave the permit', async () => {
  const { limiter, faults } = setUp();
  const stored = await limiter.consume('k', { detailed: true });
  faults.gate = broken;
  const local = await limiter.consume('k', { detailed: true });
  expect(await limiter.refund('k', { of: stored })).toBe(false);
  faults.gate = async () => {};
  await limiter.refund('k', { of: local });
  expect(await limiter.peek('k')).toMatchObject({ remaining: 1 });
  faults.gate = broken;
  expect(await admitted(limiter, 'k', 3)).toBe(2);
});

test('a block that a refusal began still holds when the store fails', async () => {
  const { limiter, faults } = setUp({ refusalTtl: 0 });
  await admitted(limiter, 'k', 3, { blockDuration: '1h' });
  faults.gate = broken;
  expect(await limiter.consume('k')).toMatchObject({ blocked: true, degraded: true });
});

test('disconnect waits for calls under way, no longer than the timeout', async () => {
  const { limiter, faults } = setUp();
  faults.gate = silent;
  const done = Promise.all([limiter.consume('k'), limiter.disconnect()]);
  await advance(500);
  expect((await done)[0]).toMatchObject({ degraded: true });
  expect(vi.getTimerCount()).toBe(0);
});

test('a refusal is repeated for 250 ms without the store, and its wait runs down', async () => {
  const { limiter, faults } = setUp();
  await admitted(limiter, 'k', 3);
  const { calls } = faults;
  await advance(249);
  expect(await limiter.consume('k')).toMatchObject({ allowed: false, retryAfter: 59_751 });
  expect(faults.calls).toBe(calls);
  await advance(1);
  await limiter.consume('k');
  expect(faults.calls).toBe(calls + 1);
});

test('a refusal is not repeated for another cost', async () => {
  const { limiter } = setUp();
  await limiter.consume('k');
  await limiter.consume('k', { cost: 2 });
  expect(await admitted(limiter, 'k', 1)).toBe(1);
});

test('a refusal that was on its way during a reset is not repeated', async () => {
  const { limiter } = setUp();
  await Promise.all([admitted(limiter, 'k', 3), limiter.reset('k')]);
  expect(await admitted(limiter, 'k', 3)).toBe(2);
});

test('state that cannot be read is reported and starts afresh', async () => {
  const { limiter, errors, data } = setUp();
  await limiter.consume('other');
  const [stored] = data.keys();
  data.set(stored.replace('other', 'k'), JSON.stringify({ value: '{"until":"soon"}' }));
  expect(await admitted(limiter, 'k', 3)).toBe(2);
  expect(errors).toMatchObject([{ code: 'UNREADABLE_ENTRY' }]);
});
