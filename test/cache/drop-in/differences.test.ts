// The rows of docs/migrating.md that random calls in sequence do not reach, shown on both sides.
import { createCache as createOriginal } from 'cache-manager';
import { Keyv } from 'keyv';
import { expect, test, vi } from 'vitest';
import { createCache } from '../../../src/index.js';
import { deferred, settle } from '../../support/async.js';
import { advance, useFakeClock } from '../setup.js';

useFakeClock();

const fail = () => {
  throw new Error('failed');
};
const broken = (method) => Object.assign(new Keyv(), { [method]: async () => fail() });

const DIFFERENCES = {
  'the moment of expiry': {
    results: [1, undefined],
    async run(create) {
      const cache = create();
      await cache.set('a', 1, 100);
      advance(100);
      return cache.get('a');
    },
  },
  'a non-blocking read': {
    results: [undefined, 1],
    async run(create) {
      const slow = new Keyv();
      await slow.set('a', 1);
      return create({ stores: [new Keyv(), slow], nonBlocking: true }).get('a');
    },
  },
  'a write during a load': {
    results: ['old', 'new'],
    async run(create) {
      const [cache, load] = [create(), deferred<string>()];
      const loading = cache.wrap('a', () => load.promise);
      await settle();
      await cache.set('a', 'new');
      load.resolve('old');
      await loading;
      return cache.get('a');
    },
  },
  'storing fails': {
    results: ['rejected', 1],
    run: (create) => create({ stores: [broken('set')] }).wrap('a', () => 1),
  },
  'caches with one cacheId': {
    results: [
      [1, 1],
      [1, 2],
    ],
    run: (create) => Promise.all([1, 2].map((n) => create({ cacheId: 'x' }).wrap('a', () => n))),
  },
  'joined callers': {
    results: ['object', 'number'],
    async run(create) {
      const { wrap } = create();
      const [, plain] = await Promise.all([wrap('a', () => 1, { raw: true }), wrap('a', () => 1)]);
      return typeof plain;
    },
  },
  "the loader's argument": {
    results: [0, 1],
    run: (create) => create().wrap('a', (...args) => args.length, { ttl: 5 }),
  },
  'a listener that throws': {
    results: ['rejected', 1],
    run(create) {
      const cache = create();
      cache.on('set', fail);
      return cache.set('a', 1);
    },
  },
  'a store that fails to disconnect': {
    results: ['rejected', undefined],
    run: (create) => create({ stores: [broken('disconnect')] }).disconnect(),
  },
  'a call after disconnect': {
    results: [
      [1, 1],
      [1, undefined],
    ],
    run: (create) =>
      Promise.all(
        [create(), create({ stores: [new Keyv()] })].map(async (cache) => {
          await cache.set('a', 1);
          await cache.disconnect();
          return cache.get('a');
        }),
      ),
  },
  'a negative TTL from a function': {
    results: [1, 'rejected'],
    run: (create) => create().wrap('a', () => 1, vi.fn().mockReturnValue(-1)),
  },
  'an unknown field in mset': {
    results: [1, 'rejected'],
    run: async (create) => (await create().mset([{ key: 'a', value: 1, id: 7 }])).length,
  },
};

test.each(Object.entries(DIFFERENCES))('%s', async (_name, { run, results }) => {
  const outcome = (create) => run(create).catch(() => 'rejected');
  expect([await outcome(createOriginal), await outcome(createCache)]).toEqual(results);
});
