import { beforeEach, expect, test } from 'vitest';
import { onEveryStore } from './stores.js';
import { ALGORITHMS, admitted, fakeDate, limiterFor, START, skip } from './support.js';

beforeEach(fakeDate);

onEveryStore((createStore) => {
  const limiterOf = (options) => limiterFor({ store: createStore(), ...options });

  test('a fixed window opens with the first request and is never extended', async () => {
    const limiter = limiterOf({ name: 'api', algorithm: 'fixed-window', limit: 2, window: '1m' });
    skip(7000);
    const common = { limit: 2, resetAt: START + 67_000, rule: 'api' };
    const first = { ...common, allowed: true, remaining: 1, retryAfter: 0 };
    expect(await limiter.consume('k')).toStrictEqual(first);
    skip(50_000);
    expect(await limiter.consume('k')).toStrictEqual({ ...first, remaining: 0 });
    const refusal = { ...common, allowed: false, remaining: 0, retryAfter: 10_000 };
    expect(await limiter.consume('k')).toStrictEqual(refusal);
    skip(10_000);
    expect(await admitted(limiter, 'k', 5)).toBe(2);
  });

  test('the default is a sliding window, which frees each permit by itself', async () => {
    const limiter = limiterOf({ limit: 3, window: '1m' });
    await limiter.consume('k');
    skip(40_000);
    await limiter.consume('k', { cost: 2 });
    skip(20_000);
    expect(await admitted(limiter, 'k', 3)).toBe(1);
    expect(await limiter.consume('k')).toMatchObject({ retryAfter: 40_000 });
  });

  test('a sliding counter weighs the previous window', async () => {
    const limiter = limiterOf({ algorithm: 'sliding-counter', limit: 100, window: '1m' });
    await limiter.consume('k', { cost: 100 });
    skip(75_000);
    expect(await admitted(limiter, 'k', 40)).toBe(25);
  });

  test('a token bucket refills without pause, up to its burst', async () => {
    const limiter = limiterOf({ algorithm: 'token-bucket', limit: 10, window: '1m', burst: 15 });
    expect(await admitted(limiter, 'k', 20)).toBe(15);
    skip(13_000);
    expect(await admitted(limiter, 'k', 20)).toBe(2);
    expect(await limiter.consume('k')).toMatchObject({ retryAfter: 5000 });
    skip(3_600_000);
    expect(await admitted(limiter, 'k', 20)).toBe(15);
  });

  test('the sixth quick request is refused as a burst, and spends no token', async () => {
    const limiter = limiterOf({
      rules: [
        { name: 'rate', algorithm: 'token-bucket', limit: 10, window: '1m' },
        { name: 'burst', limit: 5, window: '10s' },
      ],
    });
    expect(await admitted(limiter, 'k', 5)).toBe(5);
    const refusal = { allowed: false, rule: 'burst', limit: 5, retryAfter: 10_000 };
    expect(await limiter.consume('k')).toMatchObject(refusal);
    expect(await admitted(limiter, 'k', 20)).toBe(0);
    skip(10_000);
    expect(await admitted(limiter, 'k', 5)).toBe(5);
    skip(10_000);
    expect(await admitted(limiter, 'k', 5)).toBe(3);
    expect(await limiter.consume('k')).toMatchObject({ allowed: false, rule: 'rate' });
  });

  test.each(ALGORITHMS)('%s: a retry succeeds at retryAfter and no sooner', async (algorithm) => {
    const limiter = limiterOf({ algorithm, limit: 7, window: 1000 });
    for (const cost of [3, 3, 5, 7, 1, 4]) {
      const { allowed, retryAfter } = await limiter.consume('k', { cost });
      if (allowed) continue;
      skip(retryAfter - 1);
      expect(await limiter.consume('k', { cost })).toMatchObject({ allowed: false, retryAfter: 1 });
      skip(1);
      expect(await limiter.consume('k', { cost })).toMatchObject({ allowed: true });
    }
    expect(limiter.stats().allowed).toBe(6);
  });

  test.each(ALGORITHMS)('%s: a clock that is set back frees nothing', async (algorithm) => {
    const limiter = limiterOf({ algorithm, limit: 3, window: '1m' });
    await limiter.consume('k', { cost: 2 });
    skip(-3_600_000);
    expect(await admitted(limiter, 'k', 3)).toBe(1);
    skip((await limiter.consume('k')).retryAfter);
    expect(await admitted(limiter, 'k', 1)).toBe(1);
  });

  test.each(ALGORITHMS)('%s: what is spent still counts under new numbers', async (algorithm) => {
    let quota = { limit: 10, window: '1m' };
    const limiter = limiterOf({ algorithm, ...quota, overrides: () => quota });
    await limiter.consume('k', { cost: 6 });
    quota = { limit: 4, window: '1m' };
    expect(await limiter.consume('k')).toMatchObject({ allowed: false, limit: 4, remaining: 0 });
    quota = { limit: 8, window: '30s' };
    expect(await admitted(limiter, 'k', 5)).toBe(2);
  });

  test('a log stays exact when more than 2^53 permits have passed through it', async () => {
    const cost = 499_999_999_999_999;
    const limiter = limiterOf({ limit: 2 * cost + 1, window: 2000 });
    await limiter.consume('k', { cost });
    for (let round = 0; round < 40; round++) {
      skip(1000);
      expect(await limiter.consume('k', { cost })).toMatchObject({ allowed: true, remaining: 1 });
    }
  });

  test('a block outlasts the window, is never shortened, and ends with a reset', async () => {
    const limiter = limiterOf({ limit: 5, window: '1s' });
    expect(await limiter.block('k', '1h')).toBe(true);
    await limiter.block('k', '1s');
    skip(60_000);
    const refusal = { allowed: false, blocked: true, remaining: 0, retryAfter: 3_540_000 };
    expect(await limiter.consume('k')).toMatchObject(refusal);
    expect(await limiter.reset('k')).toBe(true);
    expect(await admitted(limiter, 'k', 9)).toBe(5);
  });
});
