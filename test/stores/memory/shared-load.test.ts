import { expect, it } from 'vitest';
import { createCache, memoryStore } from '../../../src/index.js';

it('with clone, gives each caller who shares a load its own copy', async () => {
  const cache = createCache({ stores: [memoryStore({ clone: true })] });
  const rows = cache.loader((ids) => ids.map((id) => ({ id, list: [] })), { name: 'row' });
  for (const ask of [() => cache.wrap('k', async () => ({ id: 1, list: [] })), () => rows.get(1)]) {
    const answers = await Promise.all([ask(), ask(), ask()]);
    expect(answers).toEqual(Array(3).fill({ id: 1, list: [] }));
    expect(new Set(answers.map(({ list }) => list)).size).toBe(3);
  }
});
