import { afterEach, describe, expect, it, vi } from 'vitest';
import { createCache, memoryStore } from '../../src/index.js';
import { deferred, settle } from '../support/async.js';
import { Keyv } from '../support/keyv.js';
import { batchesOf, coded, echo, held, range, rowsOf } from './setup.js';

afterEach(() => void vi.useRealTimers());

function setUp(options = {}, cache = createCache()) {
  const fetchMany = echo();
  return { cache, fetchMany, rows: cache.loader(fetchMany, { name: 'row', ...options }) };
}

function withSlowTier(options = {}) {
  const slow = new Keyv();
  // Keyv 5 and Keyv 6 have different methods for the raw rows.
  const reads = vi.fn((keys) => settle().then(() => keys.map(() => undefined)));
  Object.assign(slow, { getMany: reads, getManyRaw: reads });
  return { reads, ...setUp(options, createCache({ stores: [memoryStore(), slow] })) };
}

describe('batching', () => {
  it('fetches the misses of one tick together, each once', async () => {
    const { rows, fetchMany } = setUp();
    const { get, getMany } = rows;
    await get(1);
    const later = Promise.resolve(4).then(get);
    const answers = await Promise.all([get(1), get(2), get('2'), getMany([3, 2n, 3]), later]);
    expect(batchesOf(fetchMany)).toEqual([[1], [2, 3, 4]]);
    expect(answers[3].map(({ value }) => value.id)).toEqual([3, 2, 3]);
  });

  it('splits at maxBatchSize, and emits an event for each batch', async () => {
    const { rows, fetchMany, cache } = setUp({ maxBatchSize: 2 });
    const events = [];
    cache.on('batch', (event) => events.push(event));
    const error = new Error('down');
    fetchMany.mockRejectedValueOnce(error);
    const results = await rows.getMany([1, 2, 3]);
    expect(batchesOf(fetchMany)).toEqual([[1, 2], [3]]);
    expect(results.map(({ value, reason }) => value ?? reason)).toEqual([error, error, { id: 3 }]);
    expect(events).toEqual([
      { name: 'row', size: 2, duration: expect.any(Number), error },
      { name: 'row', size: 1, duration: expect.any(Number) },
    ]);
  });

  it('reads a slower tier once, and waits for it before it fetches', async () => {
    const { rows, fetchMany, reads } = withSlowTier();
    await Promise.all(range(5).map((id) => rows.get(id)));
    expect(reads).toHaveBeenCalledOnce();
    expect(batchesOf(fetchMany)).toEqual([range(5)]);
  });

  it('makes one read and one fetch of a batchWindow, and does not delay hits', async () => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    const { rows, fetchMany, reads } = withSlowTier({ batchWindow: 20 });
    await rows.prime(0, 'hit');
    const first = rows.get(1);
    await vi.advanceTimersByTimeAsync(19);
    const rest = Promise.all([rows.get(2), rows.getMany([3, 1])]);
    expect(await rows.get(0)).toBe('hit');
    expect(fetchMany).not.toHaveBeenCalled();
    await vi.advanceTimersByTimeAsync(1);
    await Promise.all([first, rest]);
    expect(reads).toHaveBeenCalledOnce();
    expect(batchesOf(fetchMany).map((ids) => ids.toSorted())).toEqual([[1, 2, 3]]);
  });

  it('does not wait for an id that an earlier batch is fetching', async () => {
    const { fn, calls } = held();
    const rows = createCache().loader(fn, { name: 'row' });
    const first = rows.get(1);
    await settle();
    const both = rows.getMany([1, 2]);
    await settle();
    expect(calls.map(({ args }) => args[0])).toEqual([[1], [2]]);
    for (const { resolve, args } of calls) resolve(rowsOf(args[0]));
    expect((await both)[0].value).toBe(await first);
  });

  it('batches refreshes, and says that they are background', async () => {
    vi.useFakeTimers({ toFake: ['Date'] });
    const { rows, fetchMany } = setUp({ ttl: 100, staleWhileRevalidate: 100 });
    await rows.getMany([1, 2]);
    vi.setSystemTime(Date.now() + 150);
    await rows.getMany([1, 2]);
    await settle();
    expect(fetchMany.mock.calls.map(([ids, , { background }]) => [ids, background])).toEqual([
      [[1, 2], false],
      [[1, 2], true],
    ]);
  });

  it('lets a load hook and fetchMany use the loader themselves', async () => {
    const { rows, cache, fetchMany } = setUp();
    cache.onHook('beforeLoad', async ({ key }) => void (key === 'row:"1"' && (await rows.get(2))));
    fetchMany.mockImplementation(async (ids) => {
      if (ids.includes(1)) await rows.get(3);
      return rowsOf(ids);
    });
    expect(await rows.get(1)).toEqual({ id: 1 });
    expect(batchesOf(fetchMany)).toEqual([[2], [1], [3]]);
  });
});

describe('a long getMany', () => {
  it('lets the event loop turn, and still fills its batches', async () => {
    const { rows, fetchMany, cache } = setUp({ maxBatchSize: 4000 });
    const results = rows.getMany(range(10_000));
    await settle();
    expect(cache.stats().misses).toBeLessThanOrEqual(2000);
    expect((await results).map(({ value }) => value.id)).toEqual(range(10_000));
    expect(batchesOf(fetchMany).map((ids) => ids.length)).toEqual([4000, 4000, 2000]);
  });

  it.each([
    { maxBatchSize: 5, concurrency: 2 },
    { maxBatchSize: 100, concurrency: { limit: 1, queue: 0 } },
  ])('overflows no queue with %j', async (options) => {
    const { rows, fetchMany } = setUp(options);
    fetchMany.mockImplementation((ids) => settle().then(() => rowsOf(ids)));
    const results = await rows.getMany(range(10_000));
    expect(results.map(({ value }) => value?.id)).toEqual(range(10_000));
    expect(fetchMany).toHaveBeenCalledTimes(10_000 / options.maxBatchSize);
  });
});

describe('params', () => {
  const calls = (fetchMany) => fetchMany.mock.calls.map(([ids, params]) => [ids, params]);

  it('divide batches and keys by their content', async () => {
    const { rows, fetchMany } = setUp();
    const en = { locale: 'en', full: true };
    const fr = { locale: 'fr' };
    await Promise.all([
      rows.get(1, en),
      rows.get(1, fr),
      rows.get(2, { full: true, locale: 'en' }),
    ]);
    await rows.invalidate(1, fr);
    await Promise.all([rows.get(1, en), rows.get(1, fr), rows.get(1)]);
    expect(calls(fetchMany)).toEqual([
      [[1, 2], en],
      [[1], fr],
      [[1], fr],
      [[1], undefined],
    ]);
  });

  it('that `key` leaves out divide batches, but not keys', async () => {
    const { rows, fetchMany } = setUp({ key: ({ locale }) => locale });
    const [a, b] = range(2).map(() => new (class Transaction {})());
    await Promise.all([
      rows.get(1, { locale: 'en', token: 'x', transaction: a }),
      rows.get(2, { locale: 'en', token: 'x', transaction: a }),
      rows.get(3, { locale: 'en', token: 'x', transaction: b }),
      rows.get(4, { locale: 'en', token: 'y', transaction: a }),
    ]);
    await rows.getMany([1, 2, 3, 4], { locale: 'en' });
    expect(batchesOf(fetchMany)).toEqual([[1, 2], [3], [4]]);
  });

  it('are refused if they have no key, or change after the call', async () => {
    const { rows, fetchMany } = setUp();
    await expect(rows.get(1, { log() {} })).rejects.toEqual(coded('INVALID_ARGUMENT', '`key`'));
    const params = { locale: 'en' };
    const answer = rows.get(1, params);
    params.locale = 'fr';
    await expect(answer).rejects.toEqual(coded('INVALID_ARGUMENT', 'Pass a copy'));
    expect(fetchMany).not.toHaveBeenCalled();
  });
});

describe('invalidation', () => {
  const writes = [
    ['invalidate', (rows) => rows.invalidate(1), 'new'],
    ['clear', (rows) => rows.clear(), 'new'],
    ['a tag', (_rows, cache) => cache.invalidateTags(['id:1']), 'new'],
    ['prime', (rows) => rows.prime('1', 'primed'), 'primed'],
  ];

  it.each(writes)('by %s wins over a running batch (G1)', async (_name, write, expected) => {
    const cache = createCache();
    const old = deferred();
    const fetchMany = vi.fn(async () => ({ 1: 'new' })).mockReturnValueOnce(old.promise);
    const rows = cache.loader(fetchMany, { name: 'row', tags: (id) => [`id:${id}`] });
    const early = rows.get(1);
    await settle();
    await write(rows, cache);
    expect(await rows.get(1)).toBe(expected);
    old.resolve({ 1: 'old' });
    expect([await early, await rows.get(1)]).toEqual(['old', expected]);
  });

  it('of one id leaves the rest of its batch to be stored', async () => {
    const { rows, fetchMany } = setUp();
    fetchMany.mockImplementationOnce((ids) => rows.invalidate(1).then(() => rowsOf(ids)));
    await rows.getMany([1, 2]);
    await rows.getMany([1, 2]);
    expect(batchesOf(fetchMany)).toEqual([[1, 2], [1]]);
  });

  it('while a batch gathers does not put the id in twice', async () => {
    const { rows, fetchMany } = setUp();
    const [before, , after] = await Promise.all([rows.get(1), rows.invalidate(1), rows.get(1)]);
    expect([before, after, await rows.get(1)]).toEqual(rowsOf([1, 1, 1]));
    expect(batchesOf(fetchMany)).toEqual([[1]]);
  });

  it('by prime while a batch gathers is not undone by it', async () => {
    const { rows } = setUp();
    await Promise.all([rows.get(1), rows.prime(1, 'primed')]);
    expect(await rows.get(1)).toBe('primed');
  });

  it('by a tag reaches an id under all its params', async () => {
    const { rows, fetchMany, cache } = setUp({ tags: (id, locale) => [`id:${id}`, locale] });
    const readAll = () => Promise.all(['en', 'fr'].map((locale) => rows.getMany([1, 2], locale)));
    await readAll();
    await cache.invalidateTags(['id:1', 'fr']);
    await readAll();
    expect(batchesOf(fetchMany).slice(2)).toEqual([[1], [1, 2]]);
  });
});

describe('bad input', () => {
  it.each([
    [{ name: undefined }, 'The name of loader'],
    [{ maxBatch: 5 }, '"maxBatchSize"'],
    [{ maxBatchSize: 0 }, 'maxBatchSize'],
    [{ batchWindow: '1h' }, 'one minute'],
    [{ idOf: 'id' }, 'idOf'],
  ])('refuses the options %j at once', (options, text) => {
    expect(() => setUp(options)).toThrow(coded('INVALID_OPTION', text));
  });

  it('fails a bad id alone', async () => {
    const { rows } = setUp();
    const refused = { status: 'rejected', reason: coded('INVALID_ARGUMENT', 'An id') };
    const found = { status: 'fulfilled', value: { id: 1 } };
    expect(await rows.getMany([null, 1, Number.NaN, {}])).toEqual([
      refused,
      found,
      refused,
      refused,
    ]);
    await expect(rows.get()).rejects.toEqual(refused.reason);
    await expect(rows.getMany('12')).rejects.toEqual(coded('INVALID_ARGUMENT', 'an array'));
    expect(await rows.getMany([])).toEqual([]);
  });
});
