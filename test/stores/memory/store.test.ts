import { Keyv } from 'keyv';
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { memoryStore } from '../../../src/stores/memory/index.js';
import { createEntry } from '../../../src/tier/entry.js';
import { TAG_PREFIX } from '../../../src/tier/keys.js';
import { openTier } from './setup.js';

beforeEach(() => vi.useFakeTimers({ now: 0 }));
afterEach(() => vi.useRealTimers());

describe('options', () => {
  it.each([
    [{ maxx: 1 }, /Did you mean "max"/],
    [{ max: 0 }, /max must be/],
    [{ max: 8_000_001 }, /8000000 or less/],
    [{ maxBytes: '1mb' }, /maxBytes must be/],
    [{ maxTtl: 'soon' }, /maxTtl is "soon"/],
    [{ policy: 'lfu' }, /'lru', 'tinylfu'/],
    [{ clone: true, freeze: true }, /false when clone is set/],
  ])('refuses %o', (options, message) => {
    expect(() => memoryStore(options)).toThrow(message);
  });

  it('keeps 100,000 entries unless told otherwise', () => {
    const { tier, fill, drops } = openTier();
    fill('k', 100_001);
    expect(tier.usage().entries).toBe(100_000);
    expect(drops).toEqual(['evict k0']);
  });
});

describe('as a Keyv', () => {
  it('works on the entries of its tiers, without serializing', async () => {
    const { store, put, get } = openTier();
    const value = { at: new Date() };
    expect(store).toBeInstanceOf(Keyv);
    await store.set('keyv:a', value);
    put('b', value, 500);
    expect(get('keyv:a')).toBe(value);
    expect(await store.get('b')).toBe(value);
    expect(await store.getManyRaw(['b', 'c'])).toEqual([{ value, expires: 500 }, undefined]);
    expect([await store.delete('b'), await store.delete('b')]).toEqual([true, false]);
    await store.clear();
    expect(await store.has('keyv:a')).toBe(false);
  });

  it('has a default TTL', async () => {
    const { store, tier } = openTier({ ttl: '1s' });
    await store.set('k', 1);
    expect([tier.defaultTtl, tier.get('k', 0)?.expires]).toEqual([1000, 1000]);
    expect(openTier().tier.defaultTtl).toBeUndefined();
  });

  it('hides a stale entry without deleting it', async () => {
    const { store, tier, get } = openTier();
    tier.put('k', tier.pack('k', createEntry('old', 10, 100)));
    vi.setSystemTime(50);
    expect([await store.get('k'), await store.has('k')]).toEqual([undefined, false]);
    expect(get('k')).toBe('old');
  });

  it('lists neither expired nor reserved keys', async () => {
    const { store, put, keys } = openTier();
    put('a:1', 1);
    put('gone', 2, 10);
    put(`${TAG_PREFIX}users`);
    vi.setSystemTime(10);
    const pairs = [];
    for await (const pair of store.iterator(undefined)) pairs.push(pair);
    expect(pairs).toEqual([['a:1', 1]]);
    expect(await keys()).toEqual(['a:1']);
  });

  it('drops the old value when the new one is too large', async () => {
    const store = memoryStore({ maxEntryBytes: 100 });
    await store.set('k', 'small');
    expect(await store.set('k', 'x'.repeat(100))).toBe(false);
    expect(await store.get('k')).toBeUndefined();
  });
});

describe('expiry', () => {
  it('returns the very entry until its last moment, then reports it once', () => {
    const { tier, drops } = openTier();
    const entry = createEntry('v', 10, 20);
    tier.put('k', tier.pack('k', entry));
    expect(tier.get('k', 19)).toBe(entry);
    expect([tier.get('k', 20), tier.get('k', 20)]).toEqual([undefined, undefined]);
    expect(drops).toEqual(['expire k']);
  });

  it('caps a copy at maxTtl and leaves its expiry alone', () => {
    const { tier } = openTier({ maxTtl: '1s' });
    expect(tier.pack('k', createEntry(1, 5000))?.entry).toEqual(createEntry(1, 5000, 1000));
    expect(tier.pack('k', createEntry(1, 500))?.entry).toEqual(createEntry(1, 500));
  });

  it('reports an expired entry that a write pushes out as expired', () => {
    const { put, drops } = openTier({ max: 1 });
    put('a', 1, 10);
    vi.setSystemTime(10);
    put('b');
    expect(drops).toEqual(['expire a']);
  });

  it('sweeps in slices, and stops when nothing can expire', () => {
    const { tier, fill, put, drops } = openTier({ sweepInterval: 1000 });
    put('lasting');
    expect(vi.getTimerCount()).toBe(0);
    fill('k', 10_000, 500);
    put('later', 1, 5000);
    vi.advanceTimersByTime(1000);
    expect(drops.length).toBeGreaterThan(0);
    expect(drops.length).toBeLessThanOrEqual(2048);
    vi.advanceTimersByTime(100);
    expect(tier.usage().entries).toBe(2);
    vi.advanceTimersByTime(6000);
    expect([tier.usage().entries, drops.length, vi.getTimerCount()]).toEqual([1, 10_001, 0]);
  });

  it('sweeps what was written behind a sweep in progress', () => {
    const { tier, fill, put } = openTier({ sweepInterval: 1000 });
    fill('k', 5000, 500);
    vi.advanceTimersByTime(1000);
    put('behind', 1, 500);
    vi.advanceTimersByTime(2000);
    expect(tier.usage().entries).toBe(0);
  });

  it('does not sweep with a sweepInterval of 0', () => {
    openTier({ sweepInterval: 0 }).put('k', 1, 10);
    expect(vi.getTimerCount()).toBe(0);
  });
});

describe('shared by caches', () => {
  it('reports to each until it closes, and sweeps until the last does', () => {
    const one = openTier({ max: 1 });
    const two = openTier({}, one.store);
    one.fill('k', 2, 1000);
    one.tier.close();
    two.put('k2', 1, 1000);
    expect([one.drops, two.drops]).toEqual([['evict k0'], ['evict k0', 'evict k1']]);
    expect(vi.getTimerCount()).toBe(1);
    two.tier.close();
    expect(vi.getTimerCount()).toBe(0);
  });
});

describe('bytes', () => {
  it.each([
    ['text', 'x'.repeat(10_000)],
    ['two-byte text', '€'.repeat(5000)],
    ['a Buffer', Buffer.alloc(10_000)],
    ['an array', new Array(1250).fill(1)],
    ['nested collections', { a: new Map([['k', new Set(['x'.repeat(10_000)])]]) }],
  ])('counts %s', (_, value) => {
    const { tier, put } = openTier({ maxBytes: 1e6 });
    put('k', value);
    expect(tier.usage().bytes).toBeGreaterThan(10_000);
    expect(tier.usage().bytes).toBeLessThan(11_000);
    tier.delete('k');
    expect(tier.usage()).toEqual({ entries: 0, bytes: 0 });
  });

  it('copes with a cycle and a getter that throws', () => {
    const value = {
      get bad() {
        throw new Error('no');
      },
    };
    const cycle = [value];
    cycle.push(cycle);
    expect(openTier({ maxBytes: 1000 }).put('k', cycle)).toBe(true);
  });

  it('estimates from a sample when there is no limit', () => {
    const [sampled, measured] = [openTier(), openTier({ maxBytes: 1e9 })].map(({ tier, put }) => {
      for (let at = 0; at < 5000; at++) put(`k${at}`, 'x'.repeat(at));
      return tier.usage().bytes;
    });
    expect(sampled / measured).toBeCloseTo(1, 1);
    expect(openTier().tier.usage()).toEqual({ entries: 0, bytes: 0 });
  });

  it('refuses an entry larger than the whole store, and evicts nothing for it', () => {
    const { put, get } = openTier({ maxBytes: 1000 });
    put('small');
    expect([put('large', 'x'.repeat(1000)), get('small')]).toEqual([false, 'small']);
  });
});
