import { describe, expect, it, vi } from 'vitest';
import { memoryStore } from '../../src/index.js';
import { advance, watch } from '../support/caches.js';
import { itemsOf, keysUpTo, sleep, useFakeFleet } from '../support/fake-fleet.js';
import { Keyv } from '../support/keyv.js';

const fleet = useFakeFleet();

/** An adapter with `connections` connections, on each of which a call takes `roundTrip` ms. */
function pooledStore(connections, roundTrip) {
  const data = new Map();
  const freeAt = Array(connections).fill(0);
  let calls = 0;
  const pooled = (method) => async (key, value) => {
    const at = calls++ % connections;
    freeAt[at] = Math.max(freeAt[at], Date.now()) + roundTrip;
    await sleep(freeAt[at] - Date.now());
    return data[method](key, value);
  };
  const store = Object.fromEntries(['get', 'set', 'delete', 'clear'].map((m) => [m, pooled(m)]));
  return { data, keyv: new Keyv({ store }) };
}

describe('a store that works through a long queue', () => {
  it.each([1, 10])('stores and finds everything with %i connections', async (connections) => {
    const { data, keyv } = pooledStore(connections, 20);
    const cache = fleet.createCache({ stores: [keyv] });
    const onError = vi.fn();
    cache.on('error', onError);
    const keys = keysUpTo(300);
    for (const key of keys) void cache.set(key, key);
    await advance(7000, 20);
    expect(data.size).toBe(300);
    const reads = watch(Promise.all(keys.map((key) => cache.get(key))));
    await advance(7000, 20);
    expect([reads.value, onError.mock.calls]).toEqual([keys, []]);
  });

  it('does not keep a caller with softTimeout from its stale value', async () => {
    const stores = [memoryStore(), pooledStore(10, 400).keyv];
    const cache = fleet.createCache({ stores, ttl: 100, staleIfError: '1h', softTimeout: 20 });
    void cache.set('k', 'stale');
    await advance(500);
    const call = watch(cache.wrap('k', () => 'new'));
    await advance(20, 10);
    expect(call.value).toBe('stale');
  });
});

describe('a bulk write past the limits', () => {
  const keys = keysUpTo(6000);
  const LIMITS = { maxRepairs: 1000, maxPendingWrites: 2000 };

  async function besideOthers(options) {
    const other = fleet.join();
    await other.set('entry', 'theirs');
    await other.add('lock', 'theirs');
    const cache = fleet.join({ ...LIMITS, ...options });
    const overflows = [];
    cache.on('overflow', (event) => overflows.push(event));
    const countStored = () => keys.filter((key) => fleet.stored(key) === 'v').length;
    const theirs = () => [fleet.stored('entry'), fleet.stored('lock')];
    return { cache, overflows, countStored, theirs };
  }

  it('is slowed down if it does not block, and loses nothing', async () => {
    const { cache, countStored, theirs } = await besideOthers({ nonBlocking: true });
    await cache.mset(itemsOf(keys));
    expect(cache.health().tiers[1].pendingWrites).toBeLessThanOrEqual(LIMITS.maxPendingWrites);
    await cache.flush();
    expect([countStored(), theirs()]).toEqual([6000, ['theirs', 'theirs']]);
  });

  it.each([
    ['one round trip', 1],
    ['all that is on its way', Infinity],
  ])('clears nothing when %s times out', async (_name, lost) => {
    const { cache, countStored, theirs } = await besideOthers({ strict: true });
    fleet.server.automatic = false;
    const writing = watch(cache.mset(itemsOf(keys)));
    for (let turn = 0; turn < 30; turn++) await advance(0);
    fleet.server.inFlight.splice(0, lost);
    fleet.server.automatic = true;
    await fleet.server.drain();
    await advance(3000, 50);
    expect(writing.error).toMatchObject({ code: 'TIER_TIMEOUT' });
    expect(countStored()).toBeGreaterThanOrEqual(5900);
    expect([theirs(), cache.health().status]).toEqual([['theirs', 'theirs'], 'up']);
  });

  it('clears nothing after an outage that began during it', async () => {
    const { cache, theirs } = await besideOthers();
    const writing = watch(cache.mset(itemsOf(keys)));
    cache.client.connected = false;
    await advance(2000, 50);
    cache.client.restore();
    await advance(1000, 50);
    expect([writing.done, theirs()]).toEqual([true, ['theirs', 'theirs']]);
    expect(cache.health().tiers[1]).toMatchObject({ state: 'up', pendingRepairs: 0 });
  });
});

it('bounds the repairs for a tier that answers probes but takes no writes', async () => {
  const cache = fleet.join({ maxRepairs: 100 });
  cache.client.refused = ['set', 'delete'];
  let most = 0;
  for (let round = 0; round < 20; round++) {
    for (const key of keysUpTo(40, `round${round}:`)) await cache.del(key);
    await advance(300, 50);
    most = Math.max(most, cache.health().tiers[1].pendingRepairs);
  }
  expect(most).toBeLessThanOrEqual(110);
});
