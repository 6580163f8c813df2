import fc from 'fast-check';
import { expect, test } from 'vitest';
import { createModel } from './model.js';
import { onEveryStore } from './stores.js';
import { ALGORITHMS, fakeDate, limiterFor, skip } from './support.js';

const rule = fc
  .record({
    algorithm: fc.constantFrom(...ALGORITHMS),
    limit: fc.integer({ min: 4, max: 20 }),
    window: fc.integer({ min: 1, max: 120 }),
    burst: fc.option(fc.integer({ min: 4, max: 25 }), { nil: undefined }),
  })
  .map((each) => (each.algorithm === 'token-bucket' ? each : { ...each, burst: undefined }));

const settings = fc.record({
  rules: fc
    .array(rule, { minLength: 1, maxLength: 3 })
    .map((rules) => rules.map((each, at) => ({ ...each, name: `rule ${at}` }))),
  adaptive: fc.option(
    fc.record({
      monitoringWindow: fc.integer({ min: 20, max: 60 }),
      recalculationInterval: fc.integer({ min: 1, max: 9 }),
      sustainedInactivity: fc.integer({ min: 10, max: 120 }),
      minUserReserved: fc.integer({ min: 0, max: 3 }),
    }),
    { nil: false, freq: 2 },
  ),
});

const weighted = (weights) =>
  fc.constantFrom(...Object.entries(weights).flatMap(([value, n]) => Array(n).fill(value)));

const call = fc.record({
  method: weighted({ consume: 40, peek: 10, refund: 5, block: 1, reset: 1 }),
  key: weighted({ a: 5, 'b {}': 1 }),
  cost: fc.constantFrom(0, 1, 1, 1, 1, 2, 3, 4),
  priority: fc.constantFrom('user', 'background'),
  duration: fc.integer({ min: 1, max: 30 }),
});

/** Calls that are made together, after a wait. `'retry'` waits out the last `retryAfter` exactly. */
const moment = fc.record({
  wait: fc.oneof(fc.nat(3), fc.nat(8), fc.nat(20), fc.nat(150), fc.constant('retry')),
  calls: fc.array(call, { minLength: 1, maxLength: 10 }),
});

onEveryStore((createStore) => {
  test('every answer is the answer of the model', async () => {
    fakeDate();
    const store = createStore();
    // Keeps the store open from one run to the next.
    limiterFor({ store, limit: 1, window: 1 });
    const seen = { allowed: 0, refused: 0, blocked: 0, paused: 0 };

    const moments = fc.array(moment, { minLength: 10, maxLength: 25 });
    const property = fc.asyncProperty(settings, moments, async (options, steps) => {
      const limiter = limiterFor({ ...options, store, refusalTtl: 0 });
      const models = new Map();
      let retryAfter = 0;
      for (const { wait, calls } of steps) {
        skip(wait === 'retry' ? retryAfter : wait);
        const expected = [];
        const answers = calls.map(({ method, key, cost, priority, duration }) => {
          const argument = method === 'block' ? duration : { cost, priority };
          if (method === 'reset' || !models.has(key)) models.set(key, createModel(options));
          expected.push(method === 'reset' || models.get(key)[method](Date.now(), argument));
          return limiter[method](key, argument);
        });
        const actual = await Promise.all(answers);
        // `reason` is prose, and has tests of its own.
        expect(actual.map((each) => each === true || { ...each, reason: undefined })).toEqual(
          expected,
        );
        for (const result of expected.filter((each) => each !== true)) {
          seen[result.allowed ? 'allowed' : 'refused']++;
          if (result.blocked) seen.blocked++;
          if (result.backgroundPaused) seen.paused++;
          retryAfter = result.retryAfter || retryAfter;
        }
      }
      expect(limiter.stats().storeErrors).toBe(0);
      await limiter.disconnect();
    });
    await fc.assert(property, { seed: 6, numRuns: 150 });

    for (const count of Object.values(seen)) expect(count).toBeGreaterThan(10);
  });
});
