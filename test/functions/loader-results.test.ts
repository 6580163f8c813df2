import { expect, it, vi } from 'vitest';
import { createCache } from '../../src/index.js';
import { batchesOf, coded } from './setup.js';

async function answers(result, ids, options = {}) {
  const rows = createCache().loader(() => result, { name: 'row', ...options });
  return (await rows.getMany(ids)).map((each) => each.reason ?? each.value);
}

it.each([
  ['rows in any order', [{ id: '8' }, null, { id: 1 }, { id: 7 }]],
  ['a Map', new Map().set('8', { id: '8' }).set(7, { id: 7 })],
  ['a record', { 7: { id: 7 }, 8: { id: '8' } }],
])('matches %s to the ids by their text', async (_name, result) => {
  expect(await answers(result, ['7', 8, 9])).toEqual([{ id: 7 }, { id: '8' }, undefined]);
});

it('matches rows by idOf', async () => {
  expect(await answers([{ sku: 'a' }], ['a'], { idOf: (row) => row.sku })).toEqual([{ sku: 'a' }]);
});

it('does not find ids on the prototype of a record', async () => {
  const record = JSON.parse('{"__proto__": 1}');
  expect(await answers(record, ['constructor', '__proto__'])).toEqual([undefined, 1]);
  expect(await answers({}, ['__proto__'])).toEqual([undefined]);
});

it('fails the id of an Error alone, and caches the others, absence too', async () => {
  const error = new Error('forbidden');
  const fetchMany = vi.fn(() => ({ 1: 0, 2: error }));
  const rows = createCache().loader(fetchMany, { name: 'row', negativeTtl: '1m' });
  await rows.getMany([1, 2, 3]);
  expect(await rows.getMany([1, 2, 3])).toEqual([
    { status: 'fulfilled', value: 0 },
    { status: 'rejected', reason: error },
    { status: 'fulfilled', value: undefined },
  ]);
  expect(batchesOf(fetchMany)).toEqual([[1, 2, 3], [2]]);
});

it('fails one id for an Error among rows that names it', async () => {
  const error = Object.assign(new Error('forbidden'), { id: 2 });
  expect(await answers([error, { id: 1 }], [1, 2, 3])).toEqual([{ id: 1 }, error, undefined]);
});

it('fails the ids without a row for an Error among rows that names none', async () => {
  const error = new Error('forbidden');
  expect(await answers([{ id: 1 }, error], [1, 2])).toEqual([{ id: 1 }, error]);
});

it('gives each id its own Error when rows and Errors stand in the order of the ids', async () => {
  const result = [new Error('first'), { id: 2 }, null, new Error('last')];
  const found = await answers(result, [1, 2, 3, 4], { idOf: (row) => row.id.toString() });
  expect(found).toEqual(result.with(2, undefined));
});

it('fails an id that has several rows, and does not pick one', async () => {
  expect(await answers([{ id: 1 }, { id: 2 }, { id: 1 }], [1, 2])).toEqual([
    coded('INVALID_OPTION', 'several rows'),
    { id: 2 },
  ]);
});

it.each([
  ['nothing', undefined, 'The result of fetchMany'],
  ['the result object of a driver', new (class Result {})(), 'The result of fetchMany'],
  ['rows without ids', [{ sku: 1 }], 'idOf'],
  ['a Map by objects', new Map([[{}, 1]]), 'A key of the Map'],
])('refuses %s, and does not cache it as absence', async (_name, result, text) => {
  const cache = createCache();
  const rows = cache.loader(() => result, { name: 'row', negativeTtl: '1m' });
  await expect(rows.get(1)).rejects.toEqual(coded('INVALID_OPTION', text));
  expect(cache.stats().sets).toBe(0);
});
