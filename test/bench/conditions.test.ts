import { describe, expect, it } from 'vitest';
import { chooseCells } from '../../bench/conditions/grid.js';
import { isHarmed } from '../../bench/conditions/index.js';
import { runProgram } from '../../bench/conditions/program.js';
import { describeWith } from '../support/suites.js';
import { quickBench, TIMEOUT } from './run.js';

describe('the grid of conditions', () => {
  it('has every cell but those that would move gigabytes, and selects by label', () => {
    expect(chooseCells([])).toHaveLength(216);
    expect(chooseCells(['pool,5MB,idle,0ms', 'pool,5MB,idle,0ms,125MB/s'])).toMatchObject([
      { store: 'pool', valueBytes: 5e6, burst: 1, roundTrip: 0, bytesPerSecond: 12.5e6 },
      { name: 'pool,0ms,125MB/s,5MB,x1,idle' },
    ]);
    expect(() => chooseCells(['5MB,x500'])).toThrow('There is no cell "5MB,x500"');
  });

  async function runOnMap(faults = (_map) => ({})) {
    const map = new Map();
    const cache = {
      get: async (key) => map.get(key),
      set: async (key, value) => map.set(key, value),
      del: async (key) => map.delete(key),
      wrap: async (key, load) => map.get(key) ?? map.set(key, await load()).get(key),
      ...faults(map),
    };
    const [cell] = chooseCells(['400B,x500,idle']);
    const keys = async () => new Set(map.keys());
    return { ...(await runProgram(cell, cache, keys, () => {})), tierDowns: 0 };
  }

  it.each([
    ['loses writes', () => ({ set: async () => {} })],
    ['gives wrong values', (map) => ({ get: async (key) => ({ ...map.get(key), text: '' }) })],
    ['loses deletes', () => ({ del: async () => {} })],
    ['deletes too much', (map) => ({ del: async () => map.clear() })],
  ])('notices a cache that %s', async (_, faults) => {
    const theirs = await runOnMap();
    expect(theirs).toMatchObject({ stored: 500, found: 500, kept: 500 - theirs.deleted });
    expect(isHarmed({ ours: await runOnMap(), theirs })).toBe(false);
    expect(isHarmed({ ours: { ...theirs, tierDowns: 1 }, theirs })).toBe(true);
    expect(isHarmed({ ours: await runOnMap(faults), theirs })).toBe(true);
  });
});

describeWith('redis-server', 'the quick part of the grid', () => {
  it('stores and finds every key, as cache-manager does', { timeout: TIMEOUT }, async () => {
    const rows = (await quickBench('conditions')).rowsWith('Store');
    expect(rows.map((row) => row.Store)).toEqual(['redisStore', 'keyv-redis', 'pool']);
    for (const row of rows) {
      const all = `${row.Keys} / ${row.Keys}`;
      expect(row).toMatchObject({ Stored: all, Found: all, tierDown: '0' });
    }
  });
});
