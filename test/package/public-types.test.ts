// After a deliberate change: npx vitest run test/package/public-types.test.ts --update
import { beforeAll, expect, it } from 'vitest';
import { entryPoints } from '../../scripts/entry-points.js';
import { publicTypes } from './public-types.js';

let types;
beforeAll(() => {
  types = publicTypes();
});

it.each(Object.keys(entryPoints))('keeps the public types of %s', async (name) => {
  await expect(types.get(name)).toMatchFileSnapshot(`public-types/${name}.txt`);
});
