import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, test } from 'vitest';
import { plainKeyv } from '../support/keyv.js';
import { onEveryStore } from './stores.js';
import { ALGORITHMS, admitted, fakeDate, limiterFor, START, skip } from './support.js';

const DETAILED = { detailed: true };

onEveryStore((createStore) => {
  function limiterOf(options) {
    fakeDate();
    return limiterFor({ store: createStore(), limit: 3, window: '1m', ...options });
  }

  test.each(ALGORITHMS)('%s: more is left at refillAt and no sooner', async (algorithm) => {
    const limiter = limiterOf({ algorithm, limit: 7, refusalTtl: 0 });
    expect(await limiter.peek('k', DETAILED)).toMatchObject({ refillAt: START, decidedAt: START });
    for (const cost of [2, 3, 1, 7, 4, 1]) {
      await limiter.consume('k');
      skip(700);
      const { remaining, refillAt } = await limiter.consume('k', { ...DETAILED, cost });
      skip(refillAt - Date.now() - 1);
      expect((await limiter.peek('k')).remaining).toBe(remaining);
      skip(1);
      expect((await limiter.peek('k')).remaining).toBeGreaterThan(remaining);
    }
  });

  test('blockDuration blocks from the first refusal, and later ones do not prolong it', async () => {
    const limiter = limiterOf({});
    const options = { blockDuration: '1h' };
    expect(await admitted(limiter, 'k', 3, options)).toBe(3);
    expect(await limiter.consume('k')).toMatchObject({ retryAfter: 60_000 });
    const refusal = { allowed: false, blocked: true, remaining: 0 };
    expect(await limiter.consume('k', options)).toMatchObject({
      ...refusal,
      retryAfter: 3_600_000,
    });
    skip(3_599_000);
    expect(await limiter.consume('k', options)).toMatchObject({ ...refusal, retryAfter: 1000 });
    skip(1000);
    expect(await admitted(limiter, 'k', 5, options)).toBe(3);
  });

  test('a block that is shorter than the wait does not shorten it', async () => {
    const limiter = limiterOf({});
    await admitted(limiter, 'k', 3);
    expect(await limiter.consume('k', { blockDuration: '1s' })).toMatchObject({
      retryAfter: 60_000,
    });
  });

  test.each(ALGORITHMS)('%s: a refund of a call gives back its permits', async (algorithm) => {
    const limiter = limiterOf({ algorithm });
    const of = await limiter.consume('k', { ...DETAILED, cost: 2 });
    skip(5);
    await limiter.consume('k');
    await limiter.refund('k', { cost: 2, of });
    expect(await admitted(limiter, 'k', 5)).toBe(2);
  });

  test.each(ALGORITHMS)("%s: a late refund frees no later call's permits", async (algorithm) => {
    const limiter = limiterOf({ algorithm });
    const of = await limiter.consume('k', DETAILED);
    skip(120_000);
    await admitted(limiter, 'k', 3);
    await limiter.refund('k', { of });
    expect(await admitted(limiter, 'k', 1)).toBe(0);
  });

  test('a refund leaves later calls their own times in the log', async () => {
    const limiter = limiterOf({});
    const of = await limiter.consume('k', DETAILED);
    for (let call = 0; call < 2; call++) {
      skip(10_000);
      await limiter.consume('k');
    }
    await limiter.refund('k', { of });
    expect(await limiter.peek('k', { cost: 2 })).toMatchObject({
      remaining: 1,
      retryAfter: 50_000,
    });
    expect(await limiter.peek('k', { cost: 3 })).toMatchObject({ retryAfter: 60_000 });
  });
});

test.each([
  ['consume', { blockDuration: 0 }, /blockDuration/],
  ['consume', { detailed: 1 }, /detailed/],
  ['peek', { blockDuration: '1m' }, /no option "blockDuration"/],
  ['refund', { of: { allowed: true } }, /detailed: true/],
  ['refund', { of: null }, /detailed: true/],
])('%s refuses %j', async (method, options, message) => {
  await expect(limiterFor({ limit: 1, window: 1 })[method]('k', options)).rejects.toThrow(message);
});

test.each(['consume', 'acquire'])("listeners run in the context of %s's caller", async (method) => {
  const tenant = new AsyncLocalStorage();
  const limiter = limiterFor({ store: plainKeyv(), limit: 9, window: '1m' });
  const seen = [];
  limiter.on('allowed', ({ cost }) => seen.push(`${cost} for ${tenant.getStore()}`));
  await Promise.all(
    [1, 2, 3].map((cost) => tenant.run(cost, () => limiter[method]('k', { cost }))),
  );
  expect(seen).toEqual(['1 for 1', '2 for 2', '3 for 3']);
});
