import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { rowsOf } from '../functions/setup.js';
import { deferred, settle } from '../support/async.js';
import { advance, useFakeClock, watch } from '../support/caches.js';

const createCache = useFakeClock();

const WAYS = [
  ['wrap', (cache) => () => cache.wrap('user', () => ({ id: 1 }))],
  ['a batch', (cache) => cache.loader(rowsOf, { name: 'user' }).get],
  [
    'a load without guards',
    (cache) => () =>
      cache.wrap('between', () => cache.wrap('user', () => ({ id: 1 })), {
        concurrency: false,
        circuitBreaker: false,
      }),
  ],
];

describe.each(WAYS)('an inner load that joins a load held back, through %s,', (_name, make) => {
  async function joinFromPage(cache, whenHeldBack: boolean) {
    const user = make(cache);
    const gate = deferred();
    const page = watch(cache.wrap('page', () => gate.promise.then(() => user(1))));
    await settle();
    const outside = watch(user(1));
    if (whenHeldBack) await settle();
    gate.resolve();
    await settle();
    expect([page.value, outside.value]).toEqual([{ id: 1 }, { id: 1 }]);
  }

  it.each([true, false])("lends it the parent's place (already queued: %s)", (queued) =>
    joinFromPage(createCache({ concurrency: 1 }), queued),
  );

  it.each([true, false])('makes it part of the trial (already waiting: %s)', async (waiting) => {
    const cache = createCache({ circuitBreaker: { threshold: 1, halfOpenAfter: 100 } });
    await cache.wrap('failure', () => Promise.reject(new Error('origin'))).catch(() => {});
    await advance(100);
    await joinFromPage(cache, waiting);
  });
});

it('ends any tree of loads with shared parts, and keeps to the limit', async () => {
  const key = fc.nat(9);
  const graphs = fc.array(fc.array(key, { maxLength: 3 }), { minLength: 10, maxLength: 10 });
  const property = fc.asyncProperty(
    graphs,
    fc.array(key, { maxLength: 8 }),
    fc.integer({ min: 1, max: 3 }),
    async (needs, asked, limit) => {
      const cache = createCache({ concurrency: limit });
      let [querying, most] = [0, 0];
      const query = async () => {
        most = Math.max(most, ++querying);
        await new Promise((resolve) => setTimeout(resolve, 1));
        querying--;
      };
      // A key needs only higher ones, so there is no cycle.
      const get = (at) =>
        cache.wrap(at, async () => {
          await query();
          await Promise.all(needs[at].filter((other) => other > at).map(get));
          await query();
          return at;
        });
      const answers = watch(Promise.all(asked.map(get)));
      await advance(20, 1);
      expect(answers.value).toEqual(asked);
      expect(most).toBeLessThanOrEqual(limit);
      expect(cache.stats().loads).toMatchObject({ running: 0, queued: 0 });
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 200 });
});
