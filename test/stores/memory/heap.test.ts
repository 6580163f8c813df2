import { expect, it } from 'vitest';
import { MemoryCache } from '../../../src/stores/memory/index.js';
import { settle } from '../../support/async.js';
import { openTier } from './setup.js';

function heap() {
  gc();
  gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

async function isCollected(reference) {
  // A WeakRef holds its target until the turn ends.
  await settle();
  gc();
  return reference.deref() === undefined;
}

function putWatched(put, ttl) {
  const value = {};
  put('watched', value, ttl);
  return new WeakRef(value);
}

it('spends at most 150 bytes on each entry of a newly filled store', () => {
  const keys = Array.from({ length: 100_000 }, (_, at) => `k${at}`);
  const { tier, put } = openTier();
  const before = heap();
  for (const key of keys) put(key, true, 60_000);
  expect((heap() - before) / keys.length).toBeLessThanOrEqual(150);
  expect(tier.usage().entries).toBe(keys.length);
  tier.close();
});

it.each(['lru', 'tinylfu'])('keeps an empty store small, however large its max: %s', (policy) => {
  const before = heap();
  const stores = Array.from({ length: 20 }, () => openTier({ max: 8_000_000, policy }));
  expect((heap() - before) / stores.length).toBeLessThan(200_000);
});

it.each(['lru', 'tinylfu'])('stays level as entries turn over: %s', (policy) => {
  const cache = new MemoryCache({ max: 1000, ttl: '1m', policy, onEvict() {} });
  const churn = (round) => {
    for (let at = 0; at < 100_000; at++) cache.set(`${round}:${at}`, { at });
    return heap();
  };
  const first = churn(1);
  expect(churn(2) - first).toBeLessThan(500_000);
  expect(cache.size).toBe(1000);
});

it.each([
  ['a delete', ({ tier }) => tier.delete('watched')],
  ['a clear', ({ tier }) => tier.clear()],
  ['a pattern delete', ({ remove }) => remove('*')],
  ['an eviction', ({ put }) => put('other')],
])('lets go of a value after %s', async (_, drop) => {
  const opened = openTier({ max: 1 });
  const reference = putWatched(opened.put, 60_000);
  expect(await isCollected(reference)).toBe(false);
  await drop(opened);
  expect(await isCollected(reference)).toBe(true);
  opened.tier.close();
});

it('lets a dropped store be collected while its sweeper waits', async () => {
  expect(await isCollected(putWatched(openTier().put, 60_000))).toBe(true);
});

it('does not keep the process alive', () => {
  const timers = () => process.getActiveResourcesInfo().filter((name) => name === 'Timeout').length;
  const before = timers();
  openTier().put('k', 1, 60_000);
  expect(timers()).toBe(before);
});
