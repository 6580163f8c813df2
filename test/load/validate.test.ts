import { describe, expect, it, vi } from 'vitest';
import { z } from 'zod';
import { advance } from '../support/caches.js';
import { useFakeFleet } from '../support/fake-fleet.js';

const fleet = useFakeFleet();
const OLD = { name: 'Ada Lovelace' };
const NEW = { first: 'Ada' };

describe.each([
  ['a predicate', (value) => 'first' in value],
  ['an async predicate', async (value) => 'first' in value],
  ['a predicate that throws', (value) => value.first.length > 0],
  ['a Standard Schema', z.object({ first: z.string() })],
  ['an async Standard Schema', z.any().refine(async (value) => 'first' in value)],
])('with %s', (_name, validate) => {
  it('every read takes an older shape for a miss', async () => {
    await fleet.join().mset([
      { key: 'old', value: OLD },
      { key: 'new', value: NEW },
    ]);
    const cache = fleet.join({ validate });
    expect(await cache.mget(['old', 'new'])).toEqual([undefined, NEW]);
    expect([await cache.get('old'), await cache.has('old')]).toEqual([undefined, false]);
    expect([await cache.take('old'), await cache.take('new')]).toEqual([undefined, NEW]);
  });

  it('a fleet replaces it with one load', async () => {
    await fleet.join().set('k', OLD);
    const load = vi.fn(() => NEW);
    const values = fleet.joinMany(3).map((cache) => cache.wrap('k', load, { validate }));
    expect(await Promise.all(values)).toEqual([NEW, NEW, NEW]);
    expect([load.mock.calls.length, fleet.stored('k')]).toEqual([1, NEW]);
  });

  it('it is not served as stale', async () => {
    const options = { ttl: 100, staleWhileRevalidate: '1h' };
    await fleet.join(options).set('k', OLD);
    await advance(100);
    expect(await fleet.join({ ...options, validate }).wrap('k', () => NEW)).toEqual(NEW);
  });
});

it('is not asked of what the process made or has checked', async () => {
  const validate = vi.fn(() => true);
  await fleet.join().set('outside', 1);
  const cache = fleet.join({ validate });
  await cache.wrap('loaded', () => 2);
  await cache.set('set', 3);
  for (let pass = 0; pass < 2; pass++) await cache.mget(['outside', 'loaded', 'set']);
  const alone = fleet.createCache({ validate });
  await alone.set('k', 4);
  expect(await alone.take('k')).toBe(4);
  expect(validate.mock.calls).toEqual([[1]]);
});

it('does not copy to memory a value that was deleted while it was checked', async () => {
  await fleet.join().set('k', NEW);
  const cache = fleet.join({ validate: () => cache.del('k') });
  await cache.get('k');
  expect(cache.getSync('k')).toBeUndefined();
});

it.each([true, 'schema', {}, { '~standard': {} }])('refuses %o', async (validate) => {
  expect(() => fleet.join({ validate })).toThrow(/validate/);
  await expect(fleet.join().wrap('k', () => 1, { validate })).rejects.toThrow(/validate/);
});
