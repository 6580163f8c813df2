import { expect, it, onTestFinished } from 'vitest';
import { createCache, memoryStore } from '../../src/index.js';
import { settle } from '../support/async.js';
import { keysUpTo } from '../support/fake-fleet.js';

it('hits every entry in memory, though they carry more tags than the table keeps', async () => {
  const cache = createCache({ stores: [memoryStore({ clone: true })] });
  onTestFinished(() => cache.disconnect());
  const keys = keysUpTo(1200);
  for (const key of keys)
    await cache.wrap(key, () => ({ key }), { tags: keysUpTo(100, `${key}:`) });
  await settle();
  globalThis.gc();
  await settle();
  await cache.invalidateTags(['k7:0']);
  expect(keys.filter((key) => cache.getSync(key) === undefined)).toEqual(['k7']);
});
