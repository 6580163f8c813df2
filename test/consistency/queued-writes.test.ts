import { describe, expect, it } from 'vitest';
import { memoryStore } from '../../src/index.js';
import { settle } from '../support/async.js';
import { advance, slowLoader, watch } from '../support/caches.js';
import { useFakeFleet } from '../support/fake-fleet.js';
import { gatedStore } from '../support/gated-store.js';

const fleet = useFakeFleet();

describe.each(['flush', 'disconnect'])('%s waits for', (end) => {
  const tagged = { tags: ['t'] };
  const CALLS = [
    ['a tagged set', (cache) => [cache.set('k', 2, tagged)], 2],
    ['a tagged mset', (cache) => [cache.mset([{ key: 'k', value: 2, ...tagged }])], 2],
    ['a del behind a touch', (cache) => [cache.touch('k', 1000), cache.del('k')], undefined],
    ['a set behind a take', (cache) => [cache.take('k'), cache.set('k', 2, tagged)], 2],
    ['an add behind a del', (cache) => [cache.del('k'), cache.add('k', 2, tagged)], 2],
    ['increments', (cache) => [1, 2, 3].map((by) => cache.increment('k', by, tagged)), 7],
    ['a clear behind a set', (cache) => [cache.set('k', 2, tagged), cache.clear()], undefined],
    ['a set behind a clear', (cache) => [cache.clear(), cache.set('k', 2, tagged)], 2],
  ];

  describe.each([false, true])('with slow hooks: %s', (hooked) => {
    it.each(CALLS)('%s', async (name, call, left) => {
      const cache = fleet.join();
      await cache.set('k', 1);
      if (hooked && !name.includes('behind')) cache.onHook('beforeSet', settle);
      if (hooked) cache.onHook('afterSet', settle);
      fleet.server.automatic = false;
      const calls = call(cache).map(watch);
      const atEnd = watch(cache[end]().then(() => fleet.stored('k')));
      for (let turn = 0; turn < 10; turn++) await fleet.server.drain();
      expect(atEnd).toEqual({ done: true, value: left });
      expect(calls.filter(({ done, error }) => !done || error)).toEqual([]);
    });
  });
});

describe.each([
  ['memory', () => [memoryStore()]],
  ['memory and a Keyv', () => [memoryStore(), gatedStore().keyv]],
  ['memory and a tier with leases', () => [memoryStore(), fleet.server.connect().store]],
])('on %s', (_name, stores) => {
  it.each([true, false])('a touch keeps a forced load (awaited: %s)', async (awaited) => {
    const cache = fleet.join({ stores: stores() });
    await cache.set('k', 'old');
    const slow = slowLoader();
    const forced = cache.wrap('k', slow.load, { forceRefresh: true });
    await slow.started;
    const touching = cache.touch('k', '2h');
    if (awaited) await touching;
    slow.resolve('new');
    await touching;
    expect([await forced, await cache.get('k')]).toEqual(['new', 'new']);
  });

  it('an increment that cannot be stored fails alone', async () => {
    const cache = fleet.join({ stores: stores(), maxValueBytes: 500 });
    const calls = [
      cache.add('k', 'x'.repeat(1000)),
      cache.increment('k', Number.MAX_VALUE),
      cache.increment('k'),
      cache.increment('k'),
    ];
    const results = await Promise.allSettled(calls);
    expect(results.map(({ value, reason }) => value ?? reason.code)).toEqual([
      'VALUE_TOO_LARGE',
      'NOT_A_NUMBER',
      1,
      2,
    ]);
  });
});

it("another process's touch does not bring the old value back after a forced load", async () => {
  const [cache, other] = fleet.joinMany(2);
  await cache.set('k', 'old');
  const load = () => other.touch('k', '2h').then(() => 'new');
  await cache.wrap('k', load, { forceRefresh: true });
  await settle();
  expect([await cache.get('k'), await other.get('k')]).toEqual(['new', 'new']);
});

it('takes back a late load with no TTL from a tier behind the shared one', async () => {
  const behind = gatedStore();
  const open = () =>
    fleet.createCache({ stores: [memoryStore(), fleet.server.connect().store, behind.keyv] });
  const [cache, other] = [open(), open()];
  const gate = behind.hold('set');
  const loading = cache.wrap('k', () => 'old');
  await gate.reached;
  await other.set('k', 'new');
  gate.open();
  await loading;
  await advance(25);
  expect([behind.peek('k'), await cache.get('k')]).toEqual([undefined, 'new']);
});

it('gives up an update that keeps losing on a store that can only compare and swap', async () => {
  const client = fleet.server.connect();
  const abilities = client.store[Object.getOwnPropertySymbols(client.store).at(-1)];
  const { createTier } = abilities;
  abilities.createTier = (context) => ({ ...createTier(context), updates: false });
  const apply = fleet.server.apply.bind(fleet.server);
  fleet.server.apply = (operation, announce) =>
    operation.type !== 'swap' && apply(operation, announce);
  const call = fleet.createCache({ stores: [client.store] }).increment('k');
  await expect(call).rejects.toMatchObject({ code: 'TIER_CONTENDED' });
});
