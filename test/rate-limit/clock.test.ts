import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { settle } from '../support/async.js';
import { Keyv } from '../support/keyv.js';
import { onEveryStore } from './stores.js';
import { ALGORITHMS, admitted, fakeDate, limiterFor, START, skip } from './support.js';

const HOUR = 3_600_000;

/** `skip` then moves the date alone, as setting the system's clock does. */
function fakeClocks(...timers) {
  vi.useFakeTimers({ toFake: ['Date', 'performance', ...timers], now: START });
  onTestFinished(() => void vi.useRealTimers());
}

onEveryStore((createStore) => {
  function limiterOf(options) {
    fakeClocks();
    return limiterFor({ store: createStore(), limit: 3, window: 200, ...options });
  }

  describe.each(ALGORITHMS)('%s, after the clock is set back', (algorithm) => {
    test.each([30, 150, HOUR])('by %i ms, frees nothing and ends its wait', async (back) => {
      const limiter = limiterOf({ algorithm });
      for (let call = 0; call < 3; call++) {
        skip(1);
        await limiter.consume('k');
      }
      await limiter.consume('k');
      skip(-back);
      const { allowed, retryAfter } = await limiter.consume('k');
      expect(allowed).toBe(false);
      // A full sliding counter always waits for a part of its next window too.
      expect(retryAfter).toBeLessThanOrEqual(algorithm === 'sliding-counter' ? 267 : 200);
      skip(retryAfter - 1);
      expect(await limiter.consume('k')).toMatchObject({ allowed: false, retryAfter: 1 });
      skip(1);
      expect(await limiter.consume('k')).toMatchObject({ allowed: true });
    });

    test('has a block last no longer than it was set for', async () => {
      const limiter = limiterOf({ algorithm });
      await Promise.all([limiter.consume('spent'), limiter.block('spent', '1m')]);
      await limiter.block('idle', '1m');
      skip(-HOUR);
      for (const left of [60_000, 30_000]) {
        for (const key of ['spent', 'idle']) {
          expect(await limiter.peek(key)).toMatchObject({ blocked: true, retryAfter: left });
        }
        skip(30_000);
      }
      expect([await admitted(limiter, 'spent', 4), await admitted(limiter, 'idle', 4)]).toEqual([
        3, 3,
      ]);
    });
  });

  test('a clock that is set back does not revive a block that was seen to end', async () => {
    const limiter = limiterOf({ window: '1h' });
    await limiter.block('k', '1m');
    skip(61_000);
    await limiter.consume('k');
    skip(-HOUR);
    expect(await admitted(limiter, 'k', 3)).toBe(2);
  });

  test('a clock that is set back does not prolong the pause of background work', async () => {
    const adaptive = { monitoringWindow: '1m', recalculationInterval: '1s' };
    const limiter = limiterOf({ limit: 100, adaptive });
    await admitted(limiter, 'k', 20, { priority: 'user' });
    skip(1000);
    const before = await limiter.consume('k');
    skip(-HOUR);
    const { retryAfter } = await limiter.consume('k');
    expect(before.allowed).toBe(false);
    expect(retryAfter).toBeLessThanOrEqual(before.retryAfter + 1000);
  });

  test('a shorter window shortens the wait, and no block', async () => {
    let window = '1d';
    const limiter = limiterOf({ algorithm: 'fixed-window', overrides: () => ({ window }) });
    await Promise.all(['a', 'b'].map((key) => admitted(limiter, key, 3)));
    await limiter.block('b', '1h');
    window = '1m';
    expect(await limiter.consume('a')).toMatchObject({ retryAfter: 60_000 });
    expect(await limiter.consume('b')).toMatchObject({ retryAfter: HOUR });
  });
});

test.each(ALGORITHMS)('%s in memory counts the time before its next call too', (algorithm) => {
  fakeClocks();
  const limiter = limiterFor({ algorithm, limit: 1, window: 200 });
  const wait = limiter.consumeSync('k').resetAt - Date.now();
  skip(-HOUR);
  vi.advanceTimersByTime(wait - 1);
  expect(limiter.consumeSync('k')).toMatchObject({ retryAfter: 1, resetAt: Date.now() + 1 });
  vi.advanceTimersByTime(1);
  expect(limiter.consumeSync('k').allowed).toBe(true);
});

test('two hosts whose clocks differ do not refill a bucket by taking turns', async () => {
  fakeDate();
  const data = new Map();
  const options = { name: 'api', algorithm: 'token-bucket', limit: 60, window: '1m' };
  const hosts = [1, 2].map(() => limiterFor({ ...options, store: new Keyv(data), refusalTtl: 0 }));
  let allowed = 0;
  for (let round = 0; round < 100; round++) {
    allowed += await admitted(hosts[0], 'k', 1);
    skip(-6000);
    allowed += await admitted(hosts[1], 'k', 1);
    skip(6000);
  }
  expect(allowed).toBe(60);
});

test('waiters are served, and told their wait, as if the clock had not been set back', async () => {
  fakeClocks('setTimeout', 'clearTimeout');
  const limiter = limiterFor({ limit: 1, window: 200 });
  await limiter.consume('k');
  const served = vi.fn();
  limiter.acquire('k', { maxWait: 1000 }).then(served);
  await settle();
  skip(-HOUR);
  const { retryAfter } = await limiter.acquire('k', { maxWait: 0 }).catch((error) => error);
  expect(retryAfter).toBeLessThanOrEqual(200);
  limiter.acquire('k', { maxWait: 1000 }).then(served);
  await vi.advanceTimersByTimeAsync(400);
  expect(served).toHaveBeenCalledTimes(2);
});
