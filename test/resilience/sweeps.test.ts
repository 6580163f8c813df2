import { describe, expect, it, vi } from 'vitest';
import { settle } from '../support/async.js';
import { advance, watch } from '../support/caches.js';
import { itemsOf, keysUpTo, useFakeFleet } from '../support/fake-fleet.js';
import { gatedStore } from '../support/gated-store.js';

const fleet = useFakeFleet();

/** A cache whose scans take `SCAN_STEPS` more steps, each of 100 ms, before they delete anything. */
const SCAN_STEPS = 20;
function withLongScans(options = {}) {
  const { store } = fleet.server.connect();
  const abilities = store[Object.getOwnPropertySymbols(store).at(-1)];
  const { createTier } = abilities;
  const scanned = vi.fn();
  const lengthen = (scan) =>
    async function* (...args) {
      scanned();
      for (let step = 0; step < SCAN_STEPS; step++) {
        yield await new Promise((resolve) => setTimeout(resolve, 100, []));
      }
      yield* scan(...args);
    };
  abilities.createTier = (context) => {
    const tier = createTier(context);
    return { ...tier, clear: lengthen(tier.clear), deleteMatching: lengthen(tier.deleteMatching) };
  };
  return { cache: fleet.join({ stores: [store], ...options }), scanned };
}

describe.each([
  ['a namespace', (cache) => cache.namespace('users')],
  ['the whole cache', (cache) => cache],
])('a long clear of %s', (_name, scopeOf) => {
  it('hides what it is to remove, and neither holds up nor removes later writes', async () => {
    const scope = scopeOf(withLongScans().cache);
    await scope.mset(itemsOf(['hidden', 'set', 'deleted', 'counted', 'loaded'], 7));
    const clearing = watch(scope.clear());
    await advance(150);
    const calls = [
      scope.get('hidden'),
      scope.set('set', 'new'),
      scope.del('deleted'),
      scope.increment('counted'),
      scope.wrap('loaded', () => 'new'),
    ].map(watch);
    await advance(100);
    expect(calls.filter(({ done }) => !done)).toEqual([]);
    expect(calls.map(({ value }) => value)).toEqual([undefined, 'new', true, 1, 'new']);
    expect(clearing.done).toBe(false);
    await advance(2000);
    expect(clearing.done).toBe(true);
    const left = await scopeOf(fleet.join()).mget(['hidden', 'set', 'counted', 'loaded']);
    expect(left).toEqual([undefined, 'new', 1, 'new']);
  });

  it.each([
    ['at once', 0, 1],
    ['during its scan', 300, 2],
  ])('merges with those that are called %s', async (_when, gap, scans) => {
    const { cache, scanned } = withLongScans();
    const calls = [];
    for (let call = 0; call < 4; call++) {
      calls.push(watch(scopeOf(cache).clear()));
      if (gap > 0) await advance(gap);
    }
    await advance(4200, 50);
    expect([calls.every(({ done }) => done), scanned.mock.calls.length]).toEqual([true, scans]);
  });

  it.each([0, 50, 150])('holds up no write behind a second one, %i ms later', async (gap) => {
    const scope = scopeOf(withLongScans().cache);
    watch(scope.clear());
    watch(scope.set('between', 1));
    if (gap > 0) await advance(gap);
    const second = watch(scope.clear());
    const write = watch(scope.set('after', 2));
    await advance(200);
    expect(write.done).toBe(true);
    await advance(4200, 50);
    expect(second.done).toBe(true);
    expect(await scopeOf(fleet.join()).mget(['between', 'after'])).toEqual([undefined, 2]);
  });

  it.each([0, 150])('loses none of more writes than maxRepairs, %i ms later', async (gap) => {
    const scope = scopeOf(withLongScans({ maxRepairs: 20 }).cache);
    const keys = keysUpTo(100);
    watch(scope.clear());
    if (gap > 0) await advance(gap);
    const writing = watch(scope.mset(itemsOf(keys.slice(0, 90))));
    for (const key of keys.slice(90)) watch(scope.wrap(key, () => 'v'));
    await advance(2500);
    expect(writing.done).toBe(true);
    expect(await scopeOf(fleet.join()).mget(keys)).toEqual(keys.map(() => 'v'));
  });
});

it.each(['running', 'being repaired'])('a scan that is %s hides only its keys', async (state) => {
  const { cache } = withLongScans();
  await cache.mset(itemsOf(['users:1', 'posts:1']));
  const [client] = fleet.server.clients;
  watch(cache.deleteByPrefix('users:'));
  if (state === 'being repaired') {
    client.connected = false;
    await advance(2100);
    client.restore();
  }
  await advance(500);
  expect(await cache.mget(['users:1', 'posts:1'])).toEqual([undefined, 'v']);
  await advance(2500);
  expect([fleet.stored('users:1'), cache.health().status]).toEqual([undefined, 'up']);
});

describe('a store whose clear always fails', () => {
  async function afterFailedClear() {
    const store = gatedStore();
    const cache = fleet.join({ stores: [store.keyv] });
    await cache.set('old', 1);
    store.fail('clear');
    await cache.clear().catch(() => {});
    return { store, cache };
  }

  it('serves what was written since, and nothing older', async () => {
    const { cache } = await afterFailedClear();
    const load = vi.fn(() => 2);
    for (let call = 0; call < 20; call++) {
      await cache.wrap('new', load);
      await advance(1000, 250);
    }
    expect([load.mock.calls.length, await cache.get('old')]).toEqual([1, undefined]);
    expect([await cache.add('old', 3), await cache.get('old')]).toEqual([true, 3]);
  });

  it('says why in health(), until a clear works', async () => {
    const { store, cache } = await afterFailedClear();
    const { status, tiers } = JSON.parse(JSON.stringify(cache.health()));
    expect([status, tiers[0].state]).toEqual(['degraded', 'up']);
    expect(tiers[0].error.message).toMatch(/not been cleared.*clear failed/);
    store.restore();
    await advance(300);
    expect([cache.health().status, store.peek('old')]).toEqual(['up', undefined]);
  });

  it('owes one clear however many were called, and leaves no timer', async () => {
    const { cache } = await afterFailedClear();
    for (let call = 0; call < 20; call++) await cache.clear().catch(() => {});
    expect(cache.health().tiers[0].pendingRepairs).toBe(1);
    await cache.disconnect();
    await settle();
    expect(vi.getTimerCount()).toBe(0);
  });
});
