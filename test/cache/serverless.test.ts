import { describe, expect, it, vi } from 'vitest';
import { memoryStore } from '../../src/index.js';
import { settle } from '../support/async.js';
import { advance, slowLoader, watch } from '../support/caches.js';
import { useFakeFleet } from '../support/fake-fleet.js';

const fleet = useFakeFleet();

describe('waitUntil', () => {
  /** `invoke` resolves at the moment when a host would freeze the process. */
  function hosted(options = {}) {
    const given = [];
    const cache = fleet.join({ waitUntil: (work) => given.push(work), ...options });
    const invoke = async (handler) => {
      await handler();
      while (given.length > 0) await Promise.all(given.splice(0));
    };
    return { cache, given, invoke };
  }

  it.each([
    ['set', (cache) => cache.set('k', 'new'), 'new'],
    ['tagged set', (cache) => cache.set('k', 'new', { tags: ['t'] }), 'new'],
    ['mset', (cache) => cache.mset([{ key: 'k', value: 'new' }]), 'new'],
    ['wrap', (cache) => cache.wrap('k', () => 'new', { forceRefresh: true }), 'new'],
    ['del', (cache) => cache.del('k'), undefined],
    ['clear', (cache) => cache.clear(), undefined],
    ['deleteByPrefix', (cache) => cache.deleteByPrefix('k'), undefined],
  ])('lasts until a non-blocking %s has landed', async (_name, write, left) => {
    await fleet.join().set('k', 'old');
    const { cache, invoke } = hosted({ nonBlocking: true });
    fleet.server.automatic = false;
    const atFreeze = invoke(() => write(cache)).then(() => fleet.stored('k'));
    await fleet.server.drain();
    expect(await atFreeze).toBe(left);
  });

  it.each([
    ['refreshThreshold', { refreshThreshold: 900 }, 500],
    ['staleWhileRevalidate', { staleWhileRevalidate: '1h' }, 1000],
    ['softTimeout', { staleIfError: '1h', softTimeout: 20 }, 1000],
  ])('lasts until a refresh by %s is stored', async (_name, options, age) => {
    const { cache, invoke } = hosted({ ttl: 1000, ...options });
    await cache.set('k', 'old');
    await advance(age, age);
    const slow = slowLoader();
    const atFreeze = watch(invoke(() => cache.wrap('k', slow.load)).then(() => fleet.stored('k')));
    await advance(50);
    expect(atFreeze.done).toBe(false);
    slow.resolve('new');
    await advance(25);
    expect(atFreeze.value).toBe('new');
  });

  it('is given a promise that resolves when the refresh fails', async () => {
    const { cache, given } = hosted();
    await cache.set('k', 'old', 1000);
    await cache.wrap('k', () => Promise.reject(new Error('origin')), 1000, 2000);
    expect(await Promise.all(given)).toEqual([undefined]);
  });

  it('is not called for work that the caller awaits', async () => {
    const { cache, given } = hosted();
    await cache.wrap('k', () => 1);
    await cache.get('k');
    await cache.set('k', 2);
    await cache.del('k');
    expect(given).toEqual([]);
  });

  it.each([
    ['throws', () => JSON.parse('outside a request')],
    ['rejects', () => Promise.reject(new Error('outside a request'))],
  ])('is reported if it %s, and the write lands', async (_name, waitUntil) => {
    const cache = fleet.join({ waitUntil, nonBlocking: true });
    const onError = vi.fn();
    cache.on('error', onError);
    await cache.set('k', 'v');
    await settle();
    expect([fleet.stored('k'), onError.mock.calls.length]).toEqual(['v', 1]);
  });

  it.each([true, 'later', {}])('refuses %o', (waitUntil) => {
    expect(() => fleet.join({ waitUntil })).toThrow(/waitUntil/);
  });
});

it('stops trusting memory at the first call after a freeze, though no timer has run', async () => {
  let listener;
  const subscribe = (given) => {
    listener = given;
    listener.up();
    return () => {};
  };
  const { store } = fleet.server.connect(true);
  const bus = { publish: async () => {}, subscribe };
  const cache = fleet.createCache({ stores: [memoryStore(), store], bus, maxDisconnected: '1s' });
  await cache.set('k', 'old');
  listener.alive(Date.now());
  fleet.server.entries.delete('k');
  expect(await cache.get('k')).toBe('old');

  vi.setSystemTime(Date.now() + 5000);
  expect([cache.getSync('k'), await cache.get('k')]).toEqual([undefined, undefined]);
  expect(await cache.wrap('k', () => 'new')).toBe('new');
  listener.alive(Date.now());
  expect(cache.getSync('k')).toBe('new');
});
