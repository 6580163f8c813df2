import { describe, expect, test } from 'vitest';
import { createCache } from '../../src/index.js';
import { deferred, settle } from '../support/async.js';
import { advance, circular, coded, STACKS, START, twoTiers, useFakeClock } from './setup.js';

useFakeClock();

const together = (count, call) => Promise.all(Array.from({ length: count }, (_, at) => call(at)));

describe.each(STACKS)('on %s', (_name, stores) => {
  test('one of many concurrent adds wins, until its value expires', async () => {
    const cache = createCache({ stores: stores() });
    const won = await together(20, (at) => cache.add('lock', at, '1s'));
    expect(won.filter(Boolean)).toHaveLength(1);
    expect(await cache.get('lock')).toBe(won.indexOf(true));
    advance(1000);
    expect(await cache.add('lock', 'next')).toBe(true);
  });

  test('one of many concurrent takes gets the value', async () => {
    const cache = createCache({ stores: stores() });
    await cache.set('token', 'secret');
    expect((await together(20, () => cache.take('token'))).filter(Boolean)).toEqual(['secret']);
    for (const store of cache.stores) expect(await store.get('token')).toBeUndefined();
  });

  test('concurrent increments each get their own total', async () => {
    const cache = createCache({ stores: stores() });
    const totals = await together(50, async (at) => {
      for (let turn = 0; turn < at % 7; turn++) await null;
      return cache.increment('n');
    });
    expect(totals.sort((a, b) => a - b)).toEqual(Array.from({ length: 50 }, (_, at) => at + 1));
    expect(await cache.decrement('n', 10.5)).toBe(39.5);
    for (const store of cache.stores) expect(await store.get('n')).toBe(39.5);
  });

  test('a counter keeps its first expiry, and then starts again', async () => {
    const cache = createCache({ stores: stores(), staleIfError: '1h' });
    await cache.increment('n', 5, '1s');
    advance(600);
    expect(await cache.increment('n', 1, '1s')).toBe(6);
    expect(await cache.ttl('n')).toBe(START + 1000);
    advance(400);
    expect(await cache.decrement('n')).toBe(-1);
    expect(await cache.decrement('zero', 0)).toBe(0);
  });

  test.each(['5', null, {}, Number.MAX_SAFE_INTEGER])('%j is not incremented', async (value) => {
    const cache = createCache({ stores: stores() });
    await cache.set('n', value);
    await expect(cache.increment('n')).rejects.toEqual(coded('NOT_A_NUMBER', '"n"'));
    expect(await cache.get('n')).toEqual(value);
  });

  test('the batch forms answer per key, in order', async () => {
    const cache = createCache({ stores: stores() });
    await cache.set('b', 'old');
    const list = ['a', 'b', 'a'].map((key, value) => ({ key, value }));
    expect(await cache.madd(list)).toEqual([true, false, false]);
    expect(await cache.mtouch(['a', 'c', 'b'], '1m')).toEqual([true, false, true]);
    expect(await cache.mtake(['b', 'c', 'a', 'b'])).toEqual(['old', undefined, 0, undefined]);
    for (const method of ['madd', 'mtouch', 'mtake', 'mhas'])
      expect(await cache[method]([])).toEqual([]);
  });

  test('touch moves the expiry either way, and keeps the rest of the entry', async () => {
    const cache = createCache({ stores: stores(), ttl: '1m' });
    await cache.set('a', 1, { ttl: '1s', tags: ['t'], metadata: 'note' });
    expect(await cache.touch('a')).toBe(true);
    advance(30_000);
    const kept = { value: 1, tags: ['t'], metadata: 'note' };
    expect(await cache.getEntry('a')).toMatchObject({ ...kept, timeLeft: 30_000 });
    await cache.touch('a', 0);
    advance(1e10);
    expect(await cache.getEntry('a')).toMatchObject({ ...kept, timeLeft: Infinity });
    await cache.touch('a', 10);
    advance(10);
    expect([await cache.touch('a'), await cache.has('a')]).toEqual([false, false]);
  });

  test('an entry whose tag was invalidated counts as absent', async () => {
    const cache = createCache({ stores: stores() });
    await cache.mset(
      ['a', 'b', 'c', 'd'].map((key) => ({ key, value: 5 })),
      { tags: ['t'] },
    );
    await cache.invalidateTags(['t']);
    const results = [cache.add('a', 1), cache.take('b'), cache.increment('c'), cache.touch('d', 9)];
    expect(await Promise.all(results)).toEqual([true, undefined, 1, false]);
  });

  test.each([
    ['add', (cache) => cache.add('a', 1), 1],
    ['increment', (cache) => cache.increment('a'), 1],
    ['take', (cache) => cache.take('a'), undefined],
  ])('%s stops an older load from being stored', async (_method, update, left) => {
    const cache = createCache({ stores: stores() });
    const load = deferred<string>();
    const loading = cache.wrap('a', () => load.promise);
    await settle();
    await update(cache);
    load.resolve('old');
    expect(await loading).toBe('old');
    expect(await cache.get('a')).toBe(left);
  });

  test('expire makes a value stale, for wrap alone to serve', async () => {
    const cache = createCache({ stores: stores(), ttl: '1m', staleIfError: '1h' });
    await cache.set('a', 1);
    expect([await cache.expire('a'), await cache.expire('b')]).toEqual([true, false]);
    expect(await cache.get('a')).toBeUndefined();
    expect(await cache.wrap('a', () => Promise.reject(new Error('down')))).toBe(1);
  });
});

test('updates see a value that only the slower tier holds', async () => {
  const { cache, slow } = twoTiers();
  for (const key of ['a', 'b', 'c']) await slow.set(key, 5);
  const results = [cache.add('a', 1), cache.take('b'), cache.increment('c')];
  expect(await Promise.all(results)).toEqual([false, 5, 6]);
});

test('a value that cannot be stored fails its own add and no other', async () => {
  const { cache } = twoTiers();
  const results = await Promise.allSettled([cache.add('a', circular()), cache.add('a', 1)]);
  expect(results).toMatchObject([{ reason: { code: 'UNSTORABLE_VALUE' } }, { value: true }]);
});

test('touch and increment keep the cap on the faster copy', async () => {
  const { cache } = twoTiers({ tierTtls: ['1s', '1h'] });
  await cache.mset(['a', 'n'].map((key) => ({ key, value: 1 })));
  await cache.touch('a', '2h');
  await cache.increment('n');
  advance(1000);
  expect([cache.getSync('a'), cache.getSync('n')]).toEqual([undefined, undefined]);
  expect([await cache.ttl('a'), await cache.get('n')]).toEqual([START + 7_200_000, 2]);
});
