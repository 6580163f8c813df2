import { describe, expect, it, vi } from 'vitest';
import { memoryStore } from '../../src/index.js';
import { settle } from '../support/async.js';
import { advance, slowLoader, useFakeClock, watch } from '../support/caches.js';
import { gatedStore } from '../support/gated-store.js';
import { Keyv } from '../support/keyv.js';

const createCache = useFakeClock();
const TAGGED = { tags: ['t'] };

const STACKS = {
  memory: () => [memoryStore()],
  'a Keyv': () => [new Keyv()],
  'memory and a Keyv': () => [memoryStore(), new Keyv()],
  'three tiers': () => [new Keyv(), memoryStore(), new Keyv()],
};

/** Each way to outdate `k`, and what `get` gives after it. */
const WRITES = {
  set: [(cache) => cache.set('k', 'new'), 'new'],
  'a tagged set': [(cache) => cache.set('k', 'new', { tags: ['other'] }), 'new'],
  mset: [(cache) => cache.mset([{ key: 'k', value: 'new' }]), 'new'],
  del: [(cache) => cache.del('k'), undefined],
  mdel: [(cache) => cache.mdel(['k']), undefined],
  clear: [(cache) => cache.clear(), undefined],
  take: [(cache) => cache.take('k'), undefined],
  expire: [(cache) => cache.expire('k'), undefined],
  deleteByPrefix: [(cache) => cache.deleteByPrefix('k'), undefined],
  deleteByPattern: [(cache) => cache.deleteByPattern('*k*'), undefined],
  invalidateTags: [(cache) => cache.invalidateTags(['t']), undefined],
  forceRefresh: [(cache) => cache.wrap('k', () => 'new', { forceRefresh: true }), 'new'],
};

for (const [stack, stores] of Object.entries(STACKS)) {
  describe.each([false, true])(`G1 on ${stack}, nonBlocking %s`, (nonBlocking) => {
    for (const [name, [write, after]] of Object.entries(WRITES)) {
      it(`does not store a load over ${name}`, async () => {
        const cache = createCache({ stores: stores(), nonBlocking });
        const old = slowLoader();
        const first = cache.wrap('k', old.load, TAGGED);
        await old.started;
        await write(cache);
        old.resolve('old');
        expect(await first).toBe('old');
        await cache.flush();
        expect(await cache.get('k')).toBe(after);
      });

      it(`does not let a wrap after ${name} join an earlier load`, async () => {
        const cache = createCache({ stores: stores(), nonBlocking });
        const old = slowLoader();
        const first = cache.wrap('k', old.load, TAGGED);
        await old.started;
        await write(cache);
        expect(await cache.wrap('k', () => 'new', TAGGED)).toBe('new');
        old.resolve('old');
        await first;
        expect(await cache.get('k')).toBe('new');
      });

      it(`does not store a refresh over ${name}`, async () => {
        const cache = createCache({ stores: stores(), nonBlocking, ttl: 1000, ...TAGGED });
        await cache.set('k', 'first');
        await advance(600);
        const refresh = slowLoader();
        expect(await cache.wrap('k', refresh.load, { refreshThreshold: 500 })).toBe('first');
        await refresh.started;
        await write(cache);
        refresh.resolve('old');
        await settle();
        expect(await cache.get('k')).toBe(after);
      });
    }
  });
}

describe('G1 with a slow tier', () => {
  const listless = ['deleteByPrefix', 'deleteByPattern'];
  for (const [name, [write, after]] of Object.entries(WRITES)) {
    if (listless.includes(name)) continue;
    it.each(['get', 'wrap'])(`does not backfill from %s over ${name}`, async (method) => {
      const slow = gatedStore();
      await createCache({ stores: [slow.keyv] }).set('k', 'old', TAGGED);
      const cache = createCache({ stores: [memoryStore(), slow.keyv] });
      const reply = slow.hold('get');
      const read = method === 'get' ? cache.get('k') : cache.wrap('k', () => 'old', TAGGED);
      await reply.reached;
      await write(cache);
      reply.open();
      await read;
      expect(cache.getSync('k')).toBe(after);
      expect(await cache.get('k')).toBe(after);
    });
  }

  it('does not backfill over a value that a load has just stored', async () => {
    const slow = gatedStore();
    const cache = createCache({ stores: [memoryStore(), slow.keyv] });
    const forced = slowLoader();
    await slow.keyv.set('k', 'old');
    const load = cache.wrap('k', forced.load, { forceRefresh: true });
    const reply = slow.hold('get');
    const read = cache.get('k');
    await reply.reached;
    forced.resolve('new');
    await load;
    reply.open();
    await read;
    expect(await cache.get('k')).toBe('new');
  });

  it.each([
    ['delete', (cache) => cache.del('k')],
    ['clear', (cache) => cache.clear()],
  ])('does not read what a queued %s is about to remove', async (method, write) => {
    const slow = gatedStore();
    const cache = createCache({ stores: [memoryStore(), slow.keyv], nonBlocking: true });
    await slow.keyv.set('k', 'old');
    const request = slow.hold(method);
    await write(cache);
    expect(await cache.get('k')).toBeUndefined();
    expect(await cache.wrap('k', () => 'new')).toBe('new');
    request.open();
    await cache.flush();
    expect(slow.peek('k')).toBe('new');
  });

  it('reads a queued write that the first tier has evicted', async () => {
    const slow = gatedStore();
    const cache = createCache({ stores: [memoryStore({ max: 1 }), slow.keyv], nonBlocking: true });
    await slow.keyv.set('k', 'old');
    const request = slow.hold('set');
    await cache.set('k', 'new');
    await cache.set('other', 1);
    expect(await cache.get('k')).toBe('new');
    request.open();
  });

  it('sends the writes of one key in call order, and holds up no other key', async () => {
    const slow = gatedStore();
    const cache = createCache({ stores: [memoryStore(), slow.keyv], nonBlocking: true });
    const first = slow.hold('set');
    await cache.set('k', 1);
    await first.reached;
    await cache.del('k');
    await cache.set('other', 2, { nonBlocking: false });
    expect(slow.calls).toEqual(['set k', 'set other']);
    first.open();
    await cache.flush();
    expect(slow.calls.at(-1)).toBe('delete k');
    expect(slow.peek('k')).toBeUndefined();
  });

  it('keeps call order when a set has to read its tags first', async () => {
    const cache = createCache({ stores: [memoryStore(), new Keyv()] });
    await Promise.all([cache.set('a', 1, TAGGED), cache.del('a')]);
    await Promise.all([cache.set('b', 1, TAGGED), cache.set('b', 2)]);
    await Promise.all([cache.set('c', 1), cache.set('c', 2, TAGGED)]);
    await Promise.all([cache.set('d', 1, { tags: ['u'] }), cache.invalidateTags(['u'])]);
    expect(await cache.mget(['a', 'b', 'c', 'd'])).toEqual([undefined, 2, 2, undefined]);
  });

  it('keeps a set that follows a clear, and drops one that precedes it', async () => {
    const slow = gatedStore();
    const cache = createCache({ stores: [slow.keyv] });
    await Promise.all([cache.set('before', 1), cache.clear(), cache.set('after', 2)]);
    expect([slow.peek('before'), slow.peek('after')]).toEqual([undefined, 2]);
  });

  it('waits for the first tier only, and drains the rest on disconnect', async () => {
    const slow = gatedStore();
    const cache = createCache({ stores: [memoryStore(), slow.keyv], nonBlocking: true });
    const request = slow.hold('set');
    expect(await cache.wrap('k', () => 1)).toBe(1);
    const closed = watch(cache.disconnect());
    await advance(100);
    expect(closed.done).toBe(false);
    request.open();
    await settle();
    expect([closed.done, slow.peek('k')]).toEqual([true, 1]);
  });
});

describe('G2', () => {
  it.each(['get', 'mget', 'wrap'])('gives a copy made by %s the time that is left', async (how) => {
    const stores = [memoryStore({ ttl: '1h' }), new Keyv(), new Keyv()];
    const cache = createCache({ stores, ttl: '1h' });
    await stores[2].set('k', 1, 1000);
    await advance(400);
    await {
      get: () => cache.get('k'),
      mget: () => cache.mget(['k']),
      wrap: () => cache.wrap('k', () => 2),
    }[how]();
    expect(await stores[1].get('k')).toBe(1);
    expect(await cache.getEntry('k')).toMatchObject({ tier: 0, timeLeft: 600 });
    await advance(601);
    expect(await cache.get('k')).toBeUndefined();
  });

  it('does not let a copy outlast a capped copy that it came from', async () => {
    const [first, second] = [memoryStore(), memoryStore({ maxTtl: 1000 })];
    await createCache({ stores: [second] }).set('k', 1, '1h');
    const cache = createCache({ stores: [first, second] });
    expect(await cache.get('k')).toBe(1);
    await advance(1000);
    expect(await cache.get('k')).toBeUndefined();
  });
});

describe.each(Object.entries(STACKS))('G3 on %s', (_name, stores) => {
  it('loads once for callers who come before and during the load', async () => {
    const cache = createCache({ stores: stores() });
    const { load, started, resolve } = slowLoader();
    const early = Array.from({ length: 50 }, () => cache.wrap('k', load));
    await started;
    const late = cache.wrap('k', load);
    resolve('v');
    expect(new Set(await Promise.all([...early, late]))).toEqual(new Set(['v']));
    expect(load).toHaveBeenCalledTimes(1);
    expect(cache.stats()).toMatchObject({ coalesced: 50, misses: 51, hits: 0 });
  });

  it('gives a failure to every caller, and caches none', async () => {
    const cache = createCache({ stores: stores() });
    const error = new Error('origin');
    const load = vi.fn(() => {
      throw error;
    });
    const results = await Promise.allSettled([cache.wrap('k', load), cache.wrap('k', load)]);
    expect(results.map((result) => result.reason)).toEqual([error, error]);
    expect(load).toHaveBeenCalledTimes(1);
    expect(await cache.wrap('k', () => 1)).toBe(1);
  });

  it('shares one forced load among the calls of a tick', async () => {
    const cache = createCache({ stores: stores() });
    const load = vi.fn(() => 1);
    await Promise.all([1, 2, 3].map(() => cache.wrap('k', load, { forceRefresh: true })));
    expect(load).toHaveBeenCalledTimes(1);
  });

  it('never shares a flight between two caches', async () => {
    const [a, b] = [1, 2].map(() => createCache({ stores: stores(), cacheId: 'same' }));
    expect(await Promise.all([a.wrap('k', async () => 1), b.wrap('k', async () => 2)])).toEqual([
      1, 2,
    ]);
  });
});
