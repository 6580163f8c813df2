import { describe, expect, it } from 'vitest';
import { TAG_PREFIX } from '../../../src/tier/keys.js';
import { parsePattern } from '../../../src/tier/pattern.js';
import { settle } from '../../support/async.js';
import { openTier } from './setup.js';

describe.each(['lru', 'tinylfu'])('work in slices under %s', (policy) => {
  it('deletes live matches, and leaves reserved keys', async () => {
    const { put, get, remove } = openTier({ policy });
    for (const key of ['a:1', 'b:1', 'b:2', `${TAG_PREFIX}1`]) put(key);
    put('expired:1', 1, -1);
    expect(await remove('*1')).toEqual(['a:1', 'b:1']);
    expect(['b:2', `${TAG_PREFIX}1`].filter(get)).toHaveLength(2);
  });

  it('hides at once, spares later writes and counts each key once', async () => {
    const { store, tier, fill, put, get, keys, remove } = openTier({ policy });
    fill('k', 10_000);
    const removing = remove('k*');
    expect(tier.usage().entries).toBeGreaterThan(7000);
    put('k9998', 'new');
    put('k-new', 'new');
    tier.delete('k9997');
    const direct = store.has('k9996');
    expect([get('k9999'), get('k9998'), await direct]).toEqual([undefined, 'new', false]);
    expect(await keys()).toEqual(['k-new', 'k9998']);
    expect(await removing).toHaveLength(10_000);
    expect([get('k9998'), tier.usage().entries]).toEqual(['new', 2]);
  });

  it('lets a second delete take what the first spared', async () => {
    const { tier, fill, put, get, remove } = openTier({ policy });
    fill('k', 10_000);
    const first = remove('k*');
    put('k1', 'between');
    const second = remove('k1');
    expect(get('k1')).toBeUndefined();
    expect([(await first).length, await second]).toEqual([10_000, ['k1']]);
    expect(tier.usage().entries).toBe(0);
  });

  it('finishes while the store grows, evicts and is cleared', async () => {
    const { tier, fill, keys, remove, drops } = openTier({ policy, max: 35_000 });
    fill('old', 30_000);
    const removing = remove('old*');
    fill('new', 10_000);
    expect(await removing).toHaveLength(30_000);
    expect(await keys('old*')).toEqual([]);
    expect(drops.filter((drop) => drop.includes('old'))).toEqual([]);
    const again = remove('new*');
    tier.clear();
    fill('new', 3);
    await again;
    expect(await keys()).toEqual(['new0', 'new1', 'new2']);
  });

  it('catches up when too many deletes are pending', async () => {
    const { tier, fill, remove } = openTier({ policy });
    fill('k', 3000);
    const all = Array.from({ length: 1100 }, (_, at) => remove(`k${at}`));
    await settle();
    await settle();
    expect(tier.usage().entries).toBe(1900);
    expect((await Promise.all(all)).flat()).toHaveLength(1100);
  });

  it('still deletes everything when the callback throws', async () => {
    const { tier, fill, keys } = openTier({ policy });
    fill('k', 5000);
    const removing = tier.deleteMatching(parsePattern('*'), () => {
      throw new Error('no');
    });
    await expect(removing).rejects.toThrow('no');
    expect(await keys()).toEqual([]);
  });

  it('lists every key in bounded batches while reads reorder them', async () => {
    const { tier, fill, get } = openTier({ policy });
    fill('k', 10_000);
    const listed = new Set();
    let turns = 0;
    setImmediate(() => turns++);
    for await (const batch of tier.keys(parsePattern('*'))) {
      expect(batch.length).toBeLessThanOrEqual(2048);
      for (const key of batch) listed.add(key);
      for (let at = 9999; at >= 0; at -= 3) get(`k${at}`);
    }
    expect([listed.size, turns]).toEqual([10_000, 1]);
  });
});
