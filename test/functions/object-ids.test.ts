import { Types } from 'mongoose';
import { expect, it, vi } from 'vitest';
import { createCache } from '../../src/index.js';
import { coded } from './setup.js';

const HEX = '0123456789abcdef01234567';
const idText = (id) => id.toHexString();

it.each([
  ['rows', (ids) => ids.map((id) => ({ _id: new Types.ObjectId(id), n: 1 }))],
  ['a Map', (ids) => new Map(ids.map((id) => [new Types.ObjectId(id), { n: 1 }]))],
  ['a record', (ids) => Object.fromEntries(ids.map((id) => [id, { n: 1 }]))],
])('matches ObjectIds with %s by their text', async (_shape, answer) => {
  const fetchMany = vi.fn(answer);
  const rows = createCache().loader(fetchMany, { name: 'row', idText, idOf: (row) => row._id });
  const id = new Types.ObjectId(HEX);
  const results = await rows.getMany([id, new Types.ObjectId(HEX), HEX]);
  expect(results.map(({ value }) => value.n)).toEqual([1, 1, 1]);
  expect(fetchMany.mock.calls[0][0]).toHaveLength(1);
  expect(fetchMany.mock.calls[0][0][0]).toBe(id);
  await rows.prime(id, { n: 2 });
  expect(await rows.get(HEX)).toEqual({ n: 2 });
  await rows.invalidate(id);
  expect(await rows.get(id)).toMatchObject({ n: 1 });
});

it('refuses an object without idText, and text that identifies nothing', async () => {
  const get = (options) =>
    createCache()
      .loader(() => [], { name: 'row', ...options })
      .get({});
  await expect(get({})).rejects.toEqual(coded('INVALID_ARGUMENT', 'idText'));
  for (const bad of [String, (id) => id.missing]) {
    await expect(get({ idText: bad })).rejects.toEqual(coded('INVALID_OPTION', 'idText'));
  }
});

it('caches nothing for an id that is changed before its batch is sent', async () => {
  const options = { name: 'row', idText: ({ n }) => n, negativeTtl: '1m' };
  const rows = createCache().loader((ids) => ids.map(({ n }) => ({ id: n })), options);
  const id = { n: 1 };
  const answer = rows.get(id);
  id.n = 2;
  await expect(answer).rejects.toEqual(coded('INVALID_ARGUMENT', 'changed'));
  expect(await rows.get({ n: 1 })).toEqual({ id: 1 });
});
