import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { afterEach, expect, test, vi } from 'vitest';
import { Hooks } from '../../src/cache/hooks.js';
import { Monitor } from '../../src/cache/monitor.js';
import { createCache, memoryStore } from '../../src/index.js';
import { deferred, settle } from '../support/async.js';
import { FakeServer } from '../support/fake-shared.js';
import { advance, coded, faultyKeyv, record, twoTiers, useFakeClock } from './setup.js';

useFakeClock();
afterEach(() => vi.restoreAllMocks());

const failing = (error) => () => Promise.reject(error);

test.each([
  ['get', (cache, key) => cache.get(key)],
  ['mget', (cache, key) => cache.mget([key])],
  ['getEntry', (cache, key) => cache.getEntry(key)],
  ['wrap', (cache, key) => cache.wrap(key, () => 2)],
])('%s emits hit with the tier and the time left, and miss', async (_method, read) => {
  const { cache, slow } = twoTiers();
  await slow.set('x:a', 1, 1000);
  advance(400);
  const events = record(cache, 'hit', 'miss');
  for (const key of ['a', 'a', 'b']) await read(cache.namespace('x'), key);
  const hit = { key: 'x:a', timeLeft: 600, stale: false };
  expect(events).toEqual([
    ['hit', { ...hit, store: 'secondary:0', tier: 1 }],
    ['hit', { ...hit, store: 'primary', tier: 0 }],
    ['miss', { key: 'x:b', reason: 'absent' }],
  ]);
});

test('a stale answer is a hit that says so, and its reload is in the background', async () => {
  const cache = createCache({ ttl: 100, staleWhileRevalidate: '1m' });
  await cache.set('a', 1);
  advance(150);
  const events = record(cache, 'hit', 'miss', 'load', 'refresh');
  await cache.wrap('a', () => 2);
  await settle();
  expect(events).toMatchObject([
    ['hit', { timeLeft: 0, stale: true }],
    ['load', { outcome: 'success', background: true }],
    ['refresh', { key: 'a', value: 2 }],
  ]);
});

test('load tells its duration and outcome, once for all callers', async () => {
  const cache = createCache();
  const [load, error] = [deferred(), new Error('down')];
  const clock = vi.spyOn(performance, 'now').mockReturnValue(100);
  const events = record(cache, 'load', 'coalesced');
  const calls = Promise.all([1, 2].map(() => cache.wrap('a', () => load.promise)));
  await settle();
  clock.mockReturnValue(125);
  load.resolve();
  await calls;
  await expect(cache.wrap('b', failing(error))).rejects.toBe(error);
  expect(events).toStrictEqual([
    ['coalesced', { key: 'a' }],
    ['load', { key: 'a', duration: 25, outcome: 'success', background: false }],
    ['load', { key: 'b', duration: 0, outcome: 'error', background: false, error }],
  ]);
});

test('evict and expire tell what a memory tier dropped, and their listeners may write', async () => {
  const cache = createCache({ stores: [memoryStore({ max: 2 })] });
  const events = record(cache, 'evict', 'expire');
  cache.once('expire', () => cache.set('d', 4));
  await cache.set('a', 1);
  await cache.set('b', 2, 10);
  await cache.set('c', 3);
  await cache.set('c', 'replaced');
  await cache.del('c');
  advance(10);
  await cache.get('b');
  await settle();
  expect(events).toEqual([
    ['evict', { key: 'a', value: 1, store: 'primary' }],
    ['expire', { key: 'b', value: 2, store: 'primary' }],
  ]);
  expect(await cache.get('d')).toBe(4);
});

test.each([
  [false, ['set secondary:0', 'set primary', 'set', 'evict primary']],
  [true, ['set primary', 'evict primary', 'set', 'set secondary:0']],
])(
  'a load that evicts an entry has its events in order (nonBlocking: %s)',
  async (nonBlocking, order) => {
    const server = new FakeServer();
    server.automatic = true;
    const stores = [memoryStore({ max: 1 }), server.connect().store];
    const cache = createCache({ stores, nonBlocking });
    await cache.set('a', 1);
    await settle();
    const events = record(cache, 'set', 'evict');
    await cache.wrap('b', () => 2);
    await settle();
    expect(events.map(([name, { store = '' }]) => `${name} ${store}`.trim())).toEqual(order);
  },
);

test('add, increment and take emit set and del', async () => {
  const cache = createCache();
  const events = record(cache, 'set', 'del');
  await cache.add('a', 1);
  await cache.add('a', 'refused');
  await cache.increment('a');
  await cache.take('a');
  expect(events).toEqual([
    ['set', { key: 'a', value: 1 }],
    ['set', { key: 'a', value: 2 }],
    ['del', { key: 'a' }],
  ]);
});

test('a failing tier is an error event, which never throws when unheard', async () => {
  const { keyv, failing: broken, error } = faultyKeyv();
  const cache = createCache({ stores: [memoryStore(), keyv] });
  broken.add('get');
  expect(await cache.get('a')).toBeUndefined();
  const events = record(cache, 'error');
  await cache.get('a');
  const details = { source: 'tier', key: 'a', store: 'secondary:0' };
  expect(events).toEqual([['error', { error: coded('TIER_FAILED'), ...details }]]);
  expect(events[0][1].error.cause).toBe(error);
  await cache.disconnect();
});

test('a listener that throws or rejects breaks no operation and no other listener', async () => {
  const { cache } = twoTiers();
  const error = new Error('bad listener');
  const names = ['get', 'mget', 'set', 'mset', 'del', 'clear', 'hit', 'miss', 'load', 'error'];
  for (const name of names) {
    cache.on(name, failing(error)).on(name, () => {
      throw error;
    });
  }
  const events = record(cache, ...names);
  expect(await cache.wrap('a', () => 1)).toBe(1);
  await cache.mset([{ key: 'b', value: 2 }]);
  expect([await cache.get('a'), await cache.mget(['b'])]).toEqual([1, [2]]);
  expect([await cache.del('a'), await cache.clear()]).toEqual([true, true]);
  await settle();
  expect(new Set(events.map(([name]) => name))).toEqual(new Set(names));
  const faults = events.filter(([name]) => name === 'error');
  expect(faults).toHaveLength(2 * (events.length - faults.length));
  expect(faults[0][1]).toEqual({ error, source: 'listener' });
});

test('no payload and no hook context is built once nobody listens', async () => {
  const { cache, fast } = twoTiers({ ttl: 1000, staleIfError: '1m' });
  const listener = () => {};
  for (const name of ['hit', 'get', 'set']) cache.on(name, listener).off(name, listener);
  cache.onHook('beforeGet', listener).offHook('beforeGet', listener);
  const spies = [
    vi.spyOn(Monitor.prototype, 'emit'),
    vi.spyOn(Hooks.prototype, 'before'),
    vi.spyOn(Hooks.prototype, 'after'),
  ];
  await Promise.all([1, 2].map(() => cache.wrap('a', () => 1)));
  await cache.wrap('a', () => 2, { refreshThreshold: '1h' });
  await cache.set('b', 1);
  await cache.mset([{ key: 'c', value: 1 }]);
  await fast.delete('c');
  for (const method of ['get', 'getSync', 'getEntry', 'ttl', 'has', 'touch', 'increment', 'take']) {
    await cache[method]('c');
  }
  await cache.mget(['a', 'missing']);
  advance(1000);
  expect(await cache.wrap('b', failing(new Error('down')))).toBe(1);
  await Promise.all([cache.del('a'), cache.mdel(['b'])]);
  for (const spy of spies) expect(spy.mock.calls).toEqual([]);

  cache.on('miss', listener);
  await cache.get('a');
  expect(spies[0].mock.calls).toEqual([['miss', { key: 'a', reason: 'absent' }]]);
});

test('events are published on diagnostics channels, with the id of the cache', async () => {
  const cache = createCache({ cacheId: 'shop' });
  const subscriber = vi.fn();
  await cache.set('a', 1);
  subscribe('tierkeep:hit', subscriber);
  await cache.wrap('a', () => 2);
  unsubscribe('tierkeep:hit', subscriber);
  expect(subscriber.mock.calls).toMatchObject([
    [{ cacheId: 'shop', payload: { key: 'a', tier: 0 } }, 'tierkeep:hit'],
  ]);
});
