import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { FrequencySketch, hashKey } from '../../../src/stores/memory/history.js';
import { openTier } from './setup.js';

const steps = fc.array(
  fc.record({
    type: fc.constantFrom('get', 'get', 'put', 'put', 'put', 'delete'),
    key: fc.nat(15).map(String),
    length: fc.nat(1500),
  }),
  { minLength: 50, maxLength: 300 },
);

function replay(options, keys) {
  const { get, put } = openTier(options);
  let hits = 0;
  for (const key of keys) {
    if (get(key) === undefined) put(key);
    else hits++;
  }
  return hits;
}

describe('lru', () => {
  it('is an exact LRU', () => {
    fc.assert(
      fc.property(fc.integer({ min: 1, max: 8 }), steps, (max, all) => {
        const { tier, get, put, drops } = openTier({ max });
        const model = new Set();
        const evicted = [];
        for (const { type, key } of all) {
          const had = model.delete(key);
          if (type === 'get') expect(get(key)).toBe(had ? key : undefined);
          else if (type === 'put') put(key);
          else tier.delete(key);
          if (type === 'put' || (type === 'get' && had)) model.add(key);
          const [oldest] = model;
          if (model.size > max && model.delete(oldest)) evicted.push(`evict ${oldest}`);
        }
        expect(drops).toEqual(evicted);
      }),
      { seed: 1 },
    );
  });

  it('keeps order and sizes as it grows', () => {
    const { tier, fill, get, put, drops } = openTier({ max: 2000, maxBytes: 1e9 });
    fill('a', 1000);
    get('a0');
    const { bytes } = tier.usage();
    fill('b', 1000);
    expect(tier.usage().bytes).toBe(2 * bytes);
    put('c');
    expect(drops).toEqual(['evict a1']);
  });
});

describe.each(['lru', 'tinylfu'])('%s', (policy) => {
  it('stays in bounds, can read what was just set, and loses nothing unreported', () => {
    const bounds = fc.record({
      max: fc.integer({ min: 1, max: 12 }),
      maxBytes: fc.constantFrom(Infinity, 2000, 6000),
    });
    fc.assert(
      fc.property(bounds, steps, ({ max, maxBytes }, all) => {
        const { tier, get, put, drops } = openTier({ max, maxBytes, policy });
        const model = new Map();
        for (const { type, key, length } of all) {
          if (type === 'put') {
            model.set(key, 'x'.repeat(length));
            put(key, model.get(key));
            expect(drops).not.toContain(`evict ${key}`);
          } else if (type === 'delete') {
            model.delete(key);
            tier.delete(key);
          } else {
            expect(get(key)).toBe(model.get(key));
          }
          for (const drop of drops.splice(0)) model.delete(drop.slice('evict '.length));
          const { entries, bytes } = tier.usage();
          expect([entries, entries <= max, bytes <= maxBytes]).toEqual([model.size, true, true]);
        }
      }),
      { seed: 2 },
    );
  });
});

describe('tinylfu', () => {
  it.each([{ max: 200 }, { maxBytes: 40_000 }])('keeps hot keys through a scan: %o', (bound) => {
    const kept = ['lru', 'tinylfu'].map((policy) => {
      const { fill, get, put } = openTier({ ...bound, policy });
      const hot = Array.from({ length: 100 }, (_, at) => `hot${at}`);
      fill('cold', 300);
      for (let round = 0; round < 5; round++) for (const key of hot) get(key) ?? put(key);
      fill('scan', 1000);
      return hot.filter(get).length;
    });
    expect(kept[0]).toBe(0);
    expect(kept[1]).toBeGreaterThanOrEqual(95);
  });

  it('widens its window when only recency counts', () => {
    // Each key is used twice, 50 new keys apart, which a window of 1% would never see.
    const keys = Array.from({ length: 10_000 }, (_, at) => [`${at + 50}`, `${at}`]).flat();
    const lru = replay({ max: 200 }, keys);
    expect(replay({ max: 200, policy: 'tinylfu' }, keys)).toBeGreaterThan(0.9 * lru);
  });

  it('counts up to 15, and halves its counts as time passes', () => {
    const sketch = new FrequencySketch(100);
    const hash = hashKey('hot');
    for (let use = 0; use < 40; use++) sketch.add(hash);
    expect(sketch.count(hash)).toBe(15);
    for (let use = 15; use < 1000; use++) sketch.add(hashKey(`k${use}`));
    expect(sketch.count(hash)).toBe(7);
  });
});
