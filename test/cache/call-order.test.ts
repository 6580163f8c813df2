import { AsyncLocalStorage } from 'node:async_hooks';
import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { createCache, memoryStore } from '../../src/index.js';
import { deferred, settle } from '../support/async.js';
import { Keyv } from '../support/keyv.js';
import { STACKS, useFakeClock } from './setup.js';

useFakeClock();

const WRITES = {
  set: (cache, key, value, options) => cache.set(key, value, options),
  mset: (cache, _key, value, options) =>
    cache.mset(
      ['a', 'b'].map((key) => ({ key, value })),
      options,
    ),
  add: (cache, key, value, options) => cache.add(key, value, options),
  increment: (cache, key, value, options) => cache.increment(key, value, options),
  del: (cache, key) => cache.del(key),
  mdel: (cache) => cache.mdel(['a', 'b']),
  take: (cache, key) => cache.take(key),
  touch: (cache, key, value) => cache.touch(key, value * 1000),
  expire: (cache, key) => cache.expire(key).then(() => {}),
};
const steps = fc.record({
  write: fc.constantFrom(...Object.keys(WRITES)),
  key: fc.constantFrom('a', 'a', 'b'),
  value: fc.integer({ min: 1, max: 99 }),
  options: fc.constantFrom({}, { tags: ['t'] }, { tags: ['u'], ttl: 500 }, { nonBlocking: true }),
  pause: fc.constantFrom(0, 0, 0, 1, 3, 9, 27),
});

describe.each(STACKS)('on %s', (_name, stores) => {
  async function run(list, awaited) {
    const cache = createCache({ stores: stores() });
    const answers = [];
    for (const { write, key, value, options, pause } of list) {
      answers.push(WRITES[write](cache, key, value, options));
      if (awaited) await answers.at(-1);
      for (let turn = 0; turn < pause; turn++) await null;
    }
    return [await Promise.all(answers), await cache.getEntry('a'), await cache.getEntry('b')];
  }

  test('writes that are not awaited act as if each had been', async () => {
    const property = fc.asyncProperty(fc.array(steps, { maxLength: 8 }), async (list) => {
      expect(await run(list, false)).toEqual(await run(list, true));
    });
    await fc.assert(property, { seed: 21, numRuns: 500 });
  });

  test('a forced load replaces what earlier calls that were not awaited write', async () => {
    const cache = createCache({ stores: stores() });
    await Promise.all([
      cache.increment('a'),
      cache.set('a', 'set', { tags: ['t'] }),
      cache.wrap('a', () => 'forced', { forceRefresh: true }),
    ]);
    expect(await cache.get('a')).toBe('forced');
  });

  test('a hook can write the key of the call that it belongs to', async () => {
    const cache = createCache({ stores: stores() });
    cache.onHook('beforeSet', ({ key }) => cache.take(key).then(() => cache.del(key)));
    await cache.set('a', 1);
    expect(await cache.add('a', 2)).toBe(true);
    expect(await cache.get('a')).toBe(2);
  });
});

test.each([
  ['a delete behind an update', (cache) => [cache.increment('a'), cache.del('a')]],
  [
    'an update behind a tagged set',
    (cache) => [cache.set('a', 1, { tags: ['t'] }), cache.take('a')],
  ],
])('%s waits for a silent tier only once', async (_name, calls) => {
  vi.useFakeTimers({ toFake: ['Date', 'setTimeout', 'clearTimeout'] });
  const hang = () => new Promise(() => {});
  const silent = new Keyv({ store: { get: hang, set: hang, delete: hang, clear: hang } });
  const cache = createCache({ stores: [memoryStore(), silent], storeTimeout: 100 });
  const ended = vi.fn();
  void Promise.allSettled(calls(cache)).then(ended);
  await settle();
  await vi.advanceTimersByTimeAsync(100);
  await settle();
  expect(ended).toHaveBeenCalled();
});

describe('with a hook that puts the name of the tenant before the key', () => {
  function tenants() {
    const tenant = new AsyncLocalStorage();
    const gate = deferred();
    const cache = createCache();
    const prefix = async (context) => {
      const { name, slow } = tenant.getStore();
      if (slow) await gate.promise;
      context.key = `${name}:${context.key}`;
    };
    cache.onHook('beforeSet', prefix).onHook('beforeDelete', prefix);
    const slowSet = tenant.run({ name: 'ann', slow: true }, () => cache.set('k', 'slow'));
    async function after(name, call) {
      await tenant.run({ name }, () => call(cache));
      gate.resolve();
      await slowSet;
      return cache.get('ann:k');
    }
    return after;
  }

  test.each([
    ['set', (cache) => cache.set('k', 'later'), 'later'],
    ['delete', (cache) => cache.del('k'), undefined],
  ])('a later %s overtakes a set of its own tenant only', async (_name, call, left) => {
    expect(await tenants()('ann', call)).toBe(left);
    expect(await tenants()('bob', call)).toBe('slow');
  });

  test('a sweep overtakes a set by the key that it ends up with', async () => {
    expect(await tenants()('ann', (cache) => cache.deleteByPrefix('ann:'))).toBeUndefined();
    expect(await tenants()('ann', (cache) => cache.deleteByPrefix('k'))).toBe('slow');
  });
});
