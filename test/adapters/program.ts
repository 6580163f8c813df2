// The calls that both libraries make on each store. Each step has keys of its own, and fills them
// by single calls, so a step that goes wrong does not take the later ones with it.
import type { Cache } from 'cache-manager';
import { pause } from '../support/async.js';

export interface Step {
  readonly expected: unknown;
  /** `peer` is the other library's cache on the same store. `key` makes this run's keys. */
  run(cache: Cache, key: (name: string | number) => string, peer: Cache): Promise<unknown>;
}

/** More than DynamoDB takes in one batch of reads, and spread over every node of a cluster. */
const MANY = Array.from({ length: 130 }, (_, at) => at);
const NONE = MANY.map(() => undefined);
const VALUES = [{ list: [1, null], text: 'é"\\' }, 'text', ':colon', '', 0, false, null];

const setEach = (cache: Cache, keys: string[]) =>
  Promise.all(keys.map((key, at) => cache.set(key, at)));
const getEach = (cache: Cache, keys: string[]) => Promise.all(keys.map((key) => cache.get(key)));

export const PROGRAM: Record<string, Step> = {
  // First, because @keyv/dynamo cannot clear more than 25 rows.
  clear: {
    expected: [undefined, undefined, 'later'],
    async run(cache, key, peer) {
      await setEach(cache, ['a', 'b'].map(key));
      await cache.clear();
      await cache.set(key('c'), 'later');
      return getEach(peer, ['a', 'b', 'c'].map(key));
    },
  },
  'single calls': {
    expected: [undefined, 1, 1, 2, true, undefined, true],
    async run(cache, key) {
      const k = key('a');
      const results = [await cache.get(k), await cache.set(k, 1), await cache.get(k)];
      await cache.set(k, 2);
      results.push(await cache.get(k), await cache.del(k), await cache.get(k), await cache.del(k));
      return results;
    },
  },
  'data read by the other library': {
    expected: VALUES,
    async run(cache, key, peer) {
      await Promise.all(VALUES.map((value, at) => cache.set(key(at), value, 60_000)));
      return getEach(peer, [...VALUES.keys()].map(key));
    },
  },
  'concurrent gets of absent and repeated keys': {
    expected: [undefined, 0, 1, 0, undefined],
    async run(cache, key) {
      await setEach(cache, ['a', 'b'].map(key));
      return getEach(cache, ['absent', 'a', 'b', 'a', 'absent'].map(key));
    },
  },
  'concurrent sets, gets and dels past 100': {
    expected: [MANY, NONE],
    async run(cache, key, peer) {
      const keys = MANY.map(key);
      await setEach(cache, keys);
      const stored = await getEach(cache, keys);
      await Promise.all(keys.map((each) => cache.del(each)));
      return [stored, await getEach(peer, keys)];
    },
  },
  'mset past 100': {
    expected: MANY,
    async run(cache, key, peer) {
      await cache.mset(MANY.map((at) => ({ key: key(at), value: at })));
      return getEach(peer, MANY.map(key));
    },
  },
  'mget past 100, with absent and repeated keys': {
    expected: [undefined, ...MANY, 0],
    async run(cache, key) {
      await setEach(cache, MANY.map(key));
      return cache.mget(['absent', ...MANY, 0].map(key));
    },
  },
  'mdel past 100, with absent and repeated keys': {
    expected: [0, ...NONE.slice(1)],
    async run(cache, key, peer) {
      await setEach(cache, MANY.map(key));
      await cache.mdel(['absent', ...MANY.slice(1), 1].map(key));
      return getEach(peer, MANY.map(key));
    },
  },
  wrap: {
    expected: [['loaded', 'loaded'], 'loaded', 1],
    async run(cache, key, peer) {
      let loads = 0;
      const wrap = (each: Cache) =>
        each.wrap(key('a'), () => (loads++ ? 'again' : 'loaded'), 60_000);
      return [await Promise.all([wrap(cache), wrap(cache)]), await wrap(peer), loads];
    },
  },
  TTLs: {
    expected: { values: [undefined, 2, 3], minutesLeft: 10, lasting: undefined },
    async run(cache, key, peer) {
      const keys = ['short', 'long', 'lasting'].map(key);
      await Promise.all([200, 600_000, 0].map((ttl, at) => cache.set(keys[at], at + 1, ttl)));
      await pause(250);
      return {
        values: await getEach(cache, keys),
        minutesLeft: Math.round(((await peer.ttl(keys[1])) - Date.now()) / 60_000),
        lasting: await peer.ttl(keys[2]),
      };
    },
  },
};
