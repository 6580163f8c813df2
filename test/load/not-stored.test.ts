import { describe, expect, it } from 'vitest';
import { memoryStore } from '../../src/index.js';
import { faultyKeyv } from '../cache/setup.js';
import { settle } from '../support/async.js';
import { advance, slowLoader, watch } from '../support/caches.js';
import { useFakeFleet } from '../support/fake-fleet.js';
import { gatedStore } from '../support/gated-store.js';
import { keyvMajor } from '../support/keyv.js';

const fleet = useFakeFleet();

const STACKS = [
  ['memory', () => [memoryStore()]],
  ['memory and a Keyv', () => [memoryStore(), gatedStore().keyv]],
  ['memory and a tier with leases', () => [memoryStore(), fleet.server.connect().store]],
];

const REFUSED = [
  ['undefined', () => undefined, {}],
  ['not-cacheable', () => 'new', { shouldCache: () => false }],
  ['skipped', ({ skip }) => skip() ?? 'new', {}],
  ['skipped', ({ setTtl }) => setTtl(0) ?? 'new', {}],
  ['unstorable', () => 'x'.repeat(2000), {}],
  ['superseded', (_context, cache) => cache.del('k').then(() => 'new'), {}],
  [
    'tag-invalidated',
    (_context, cache) => cache.invalidateTags(['t']).then(() => 'new'),
    { tags: ['t'] },
  ],
];

function reasonsOf(cache) {
  const heard = [];
  cache.on('notStored', ({ reason }) => heard.push(reason));
  return () => {
    const counts = Object.entries(cache.stats().loads.notStored);
    expect(counts.flatMap(([reason, count]) => Array(count).fill(reason))).toEqual(heard);
    return heard;
  };
}

describe.each(STACKS)('on %s', (_name, stores) => {
  const open = () => fleet.join({ stores: stores(), maxValueBytes: 1000 });

  it.each(REFUSED)('a load says "%s" once', async (reason, load, options) => {
    const cache = open();
    const reasons = reasonsOf(cache);
    await cache.wrap('k', (context) => load(context, cache), options);
    expect([reasons(), await cache.get('k')]).toEqual([[reason], undefined]);
  });

  it.each(REFUSED)('a forced load that is "%s" leaves no old value', async (_, load, options) => {
    const cache = open();
    await cache.set('k', 'old');
    await cache.wrap('k', (context) => load(context, cache), { ...options, forceRefresh: true });
    expect([await cache.get('k'), fleet.stored('k')]).toEqual([undefined, undefined]);
  });

  it('a forced load that a hook refuses leaves no old value', async () => {
    const cache = open();
    const reasons = reasonsOf(cache);
    await cache.set('k', 'old');
    cache.onHook('beforeSet', () => Promise.reject(new Error('no')));
    expect(await cache.wrap('k', () => 'new', { forceRefresh: true })).toBe('new');
    expect([reasons(), await cache.get('k')]).toEqual([['not-cacheable'], undefined]);
  });

  it('a load says that it timed out, and its late result is dropped', async () => {
    const cache = open();
    const reasons = reasonsOf(cache);
    const slow = slowLoader();
    watch(cache.wrap('k', slow.load, { timeout: 50 }));
    await advance(50);
    slow.resolve('late');
    await settle();
    expect([reasons(), await cache.get('k')]).toEqual([['timeout'], undefined]);
  });

  it('a refresh says that the cache was closed', async () => {
    const cache = open();
    const reasons = reasonsOf(cache);
    await cache.set('k', 'old', 1000);
    const slow = slowLoader();
    await cache.wrap('k', slow.load, 1000, 2000);
    await slow.started;
    await cache.disconnect();
    expect(reasons()).toEqual(['closed']);
  });

  it('a load that is stored says nothing', async () => {
    const cache = open();
    const reasons = reasonsOf(cache);
    await cache.wrap('k', () => 'v', { ttl: 0 });
    expect([reasons(), await cache.get('k')]).toEqual([[], 'v']);
  });

  it('a refresh that fails reports its own error, and the value that stays', async () => {
    const cache = open();
    const events = [];
    cache.on('refresh', (event) => events.push(event));
    await cache.set('k', 'old', 1000);
    const error = new Error('origin');
    await cache.wrap('k', () => Promise.reject(error), 1000, 2000);
    await settle();
    expect(events).toEqual([{ key: 'k', value: 'old', error }]);
    expect(events[0].error).toBe(error);
  });
});

describe('a tier that fails to take a load', () => {
  it.each([false, true])(
    'is reported for one with leases (nonBlocking: %s)',
    async (nonBlocking) => {
      const cache = fleet.join({ nonBlocking });
      const reasons = reasonsOf(cache);
      cache.client.refused = ['commit'];
      await cache.wrap('k', () => 'v');
      await settle();
      expect(reasons()).toEqual(['tier-failed']);
    },
  );

  it('is reported for a Keyv that keeps its errors to itself, also in the refresh event', async () => {
    const store = gatedStore();
    const cache = fleet.join({ stores: [store.keyv] });
    const reasons = reasonsOf(cache);
    const events = [];
    cache.on('refresh', (event) => events.push(event));
    await cache.set('k', 'old', 1000);
    store.fail('set');
    await cache.wrap('k', () => 'new', 1000, 2000);
    await settle();
    expect(reasons()).toEqual(['tier-failed']);
    expect(events).toMatchObject([{ key: 'k', error: { code: 'TIER_FAILED' } }]);
  });

  it("gives the refresh event a throwing Keyv's own error, and the old value", async () => {
    const { keyv, failing, error } = faultyKeyv();
    const cache = fleet.join({ stores: [keyv] });
    const reasons = reasonsOf(cache);
    const events = [];
    cache.on('refresh', (event) => events.push(event));
    await cache.set('k', 'old', 1000);
    failing.add('set');
    // Keyv 6 has no `throwOnErrors`, so there the method itself has to throw.
    if (keyvMajor === 6) keyv.set = () => Promise.reject(error);
    await cache.wrap('k', () => 'new', 1000, 2000);
    await settle();
    expect([reasons(), events]).toEqual([['tier-failed'], [{ key: 'k', value: 'old', error }]]);
  });

  it('is reported for a Keyv that is silent', async () => {
    const store = gatedStore();
    const cache = fleet.join({ stores: [store.keyv] });
    const reasons = reasonsOf(cache);
    watch(cache.wrap('k', () => store.freeze() ?? 'v'));
    await advance(600);
    expect(reasons()).toEqual(['tier-failed']);
  });

  it('does not keep the value that a forced load was to replace', async () => {
    const [cache, other] = fleet.joinMany(2);
    await cache.set('k', 'old');
    await other.get('k');
    cache.client.refused = ['commit'];
    await cache.wrap('k', () => 'new', { forceRefresh: true });
    await advance(300);
    expect(await other.get('k')).toBeUndefined();
  });
});
