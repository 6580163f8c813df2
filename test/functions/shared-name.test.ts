import { describe, expect, it } from 'vitest';
import { cached, cacheOf, createCache } from '../../src/index.js';
import { useWarnings } from '../support/warnings.js';

const warnings = useWarnings();

it.each(['first', 'second'])(
  'warns of a class that only another process uses: %s',
  async (name) => {
    const repository = () => {
      class Repository {
        cache = createCache();
        @cached((self) => self.cache, { name, instanceKey: () => 'shared' })
        async find(id) {
          return id;
        }
      }
      return new Repository();
    };
    const [used] = [repository(), repository()];
    await used.find(1);
    expect(warnings).toEqual([expect.stringContaining('If they use one store')]);
  },
);

describe.each([
  ['a cache', 'find', (cache) => cache],
  ['a function that gives the cache', 'load', (cache) => () => cache],
])('two classes from one factory, on %s', (_, method, sourceOf) => {
  function repository(cache, table) {
    class Repository {
      @cached(sourceOf(cache), { name: 'rows', instanceKey: () => 'shared' })
      async [method](id) {
        return `${table} ${id}`;
      }
    }
    return new Repository();
  }

  it('keep their results apart, whichever is called first, and say so once', async () => {
    for (const order of [
      ['users', 'orders'],
      ['orders', 'users'],
    ]) {
      const cache = createCache();
      const all = { users: repository(cache, 'users'), orders: repository(cache, 'orders') };
      for (const table of [...order, ...order]) {
        expect(await all[table][method](1)).toBe(`${table} 1`);
      }
      expect(cache.stats().loads.count).toBe(2);
      await cacheOf(all.users, method).prime('primed', 1);
      expect([await all.users[method](1), await all.orders[method](1)]).toEqual([
        'primed',
        'orders 1',
      ]);
    }
    // The two runs of this suite use one name, which makes them one cause.
    if (method === 'find') expect(warnings).toEqual([expect.stringContaining('Both are in use')]);
  });

  it('are taken for a hot reload, but not in silence, until the first is used again', async () => {
    const cache = createCache();
    const first = repository(cache, 'first');
    await first[method](1);
    const second = repository(cache, 'second');
    expect(await second[method](1)).toBe('first 1');
    if (method === 'find') expect(warnings).toEqual([expect.stringContaining('hot reload')]);
    expect([await second[method](2), await first[method](2)]).toEqual(['second 2', 'first 2']);
  });
});
