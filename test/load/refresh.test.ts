import { describe, expect, it, vi } from 'vitest';
import { memoryStore } from '../../src/index.js';
import { settle } from '../support/async.js';
import { advance, slowLoader, useFakeClock } from '../support/caches.js';
import { gatedStore } from '../support/gated-store.js';
import { Keyv } from '../support/keyv.js';

const createCache = useFakeClock();

describe.each([
  ['memory', () => [memoryStore()]],
  ['a Keyv', () => [new Keyv()]],
])('refresh on %s', (_name, stores) => {
  const agedCache = async () => {
    const cache = createCache({ stores: stores(), ttl: 60_000, refreshThreshold: 50_000 });
    await cache.set('k', 'old');
    await advance(10_001, 10_001);
    return cache;
  };

  it('answers at once and reloads once in the background', async () => {
    const cache = await agedCache();
    const refreshed = vi.fn();
    cache.on('refresh', refreshed);
    const { load, started, resolve } = slowLoader();
    expect(await cache.wrap('k', load, {})).toBe('old');
    await started;
    expect(await cache.wrap('k', load, {})).toBe('old');
    resolve('new');
    await settle();
    expect(load).toHaveBeenCalledTimes(1);
    expect(load.mock.calls[0][0]).toMatchObject({ key: 'k', previous: 'old', background: true });
    expect(refreshed).toHaveBeenCalledExactlyOnceWith({ key: 'k', value: 'new' });
    expect(await cache.getEntry('k')).toMatchObject({ value: 'new', timeLeft: 60_000 });
  });

  it('keeps the old value when the refresh fails, and backs off', async () => {
    const cache = await agedCache();
    const refreshed = vi.fn();
    cache.on('refresh', refreshed);
    const error = new Error('origin');
    const load = vi.fn(() => Promise.reject(error));
    for (let elapsed = 0; elapsed < 7500; elapsed += 100) {
      expect(await cache.wrap('k', load)).toBe('old');
      await advance(100, 100);
    }
    // At once, then after pauses of 1, 2 and 4 s.
    expect(load).toHaveBeenCalledTimes(4);
    expect(refreshed).toHaveBeenLastCalledWith({ key: 'k', value: 'old', error });
  });

  it('backs off from a refresh whose result is not stored', async () => {
    const cache = await agedCache();
    const load = vi.fn(() => 'refused');
    for (let hit = 0; hit < 5; hit++) {
      expect(await cache.wrap('k', load, { shouldCache: () => false })).toBe('old');
      await settle();
    }
    expect(load).toHaveBeenCalledTimes(1);
  });

  it('deletes the old value when the origin no longer has one', async () => {
    const cache = await agedCache();
    expect(await cache.wrap('k', () => undefined)).toBe('old');
    await settle();
    expect(await cache.has('k')).toBe(false);
  });

  it('lets a caller join the refresh once the value has expired', async () => {
    const cache = await agedCache();
    const { load, started, resolve } = slowLoader();
    await cache.wrap('k', load);
    await started;
    await advance(50_000, 50_000);
    const late = cache.wrap('k', load);
    await settle();
    resolve('new');
    expect(await late).toBe('new');
    expect(load).toHaveBeenCalledTimes(1);
  });

  it('aborts a refresh at disconnect', async () => {
    const cache = await agedCache();
    const { load, started } = slowLoader();
    await cache.wrap('k', load, {});
    await started;
    await cache.disconnect();
    expect(load.mock.calls[0][0].signal.reason).toMatchObject({ code: 'TIER_CLOSED' });
  });
});

it.each([
  [false, 'old'],
  [true, 'new'],
])('with refreshAllStores %s leaves %s in the slower tier', async (refreshAllStores, left) => {
  const slow = new Keyv();
  const stores = [memoryStore(), slow];
  const cache = createCache({ stores, ttl: 1000, refreshThreshold: 500, refreshAllStores });
  await cache.set('k', 'old');
  await advance(600);
  await cache.wrap('k', () => 'new');
  await settle();
  expect([cache.getSync('k'), await slow.get('k')]).toEqual(['new', left]);
});

it.each([
  ['maxTtl', { stores: () => [memoryStore({ maxTtl: 100 }), new Keyv()] }],
  ['tierTtls', { stores: () => [memoryStore(), new Keyv()], tierTtls: [100] }],
])('does not move the refresh time for a copy capped by %s', async (_name, { stores, ...rest }) => {
  const cache = createCache({ stores: stores(), ttl: 10_000, refreshThreshold: 1000, ...rest });
  const load = vi.fn(() => 1);
  for (let step = 0; step < 10; step++) {
    await cache.wrap('k', load);
    await advance(60);
  }
  expect(load).toHaveBeenCalledTimes(1);
  expect(cache.stats().tiers.map(({ hits }) => hits)).toEqual([5, 4]);
});

describe('sliding', () => {
  it.each([
    ['memory', () => [memoryStore()]],
    ['memory and a Keyv', () => [memoryStore(), new Keyv()]],
  ])('extends an entry on %s up to its limit', async (_name, stores) => {
    const cache = createCache({ stores: stores(), ttl: 1000, sliding: 3000 });
    await cache.mset([
      { key: 'used', value: 1 },
      { key: 'idle', value: 1 },
    ]);
    for (let step = 0; step < 4; step++) {
      await advance(700);
      expect(await (step % 2 ? cache.get('used') : cache.wrap('used', () => 2))).toBe(1);
    }
    expect(await cache.get('idle')).toBeUndefined();
    await advance(200);
    expect(await cache.get('used')).toBeUndefined();
  });

  it('writes the remote tier ten times per TTL at most', async () => {
    const slow = gatedStore();
    const cache = createCache({ stores: [memoryStore(), slow.keyv], ttl: 1000, sliding: '1h' });
    await cache.set('k', 1);
    for (let hit = 0; hit < 200; hit++) {
      await advance(5);
      await cache.get('k');
    }
    await cache.flush();
    expect(slow.calls.filter((call) => call === 'set k')).toHaveLength(1 + 10);
  });

  it('does not bring back an entry that is deleted while it is extended', async () => {
    const slow = gatedStore();
    const cache = createCache({ stores: [memoryStore(), slow.keyv], ttl: 1000, sliding: '1h' });
    await cache.set('k', 1);
    await advance(500);
    const reply = slow.hold('get');
    await cache.get('k');
    await reply.reached;
    await cache.del('k');
    reply.open();
    await cache.flush();
    expect([await cache.get('k'), slow.peek('k')]).toEqual([undefined, undefined]);
  });

  it('needs a TTL', async () => {
    await expect(createCache().set('k', 1, { sliding: '1h' })).rejects.toThrow(/ttl must be/);
  });
});
