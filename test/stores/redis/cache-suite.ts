import { expect, it, vi } from 'vitest';
import { createRateLimiter } from '../../../src/index.js';
import { deferred, until } from '../../support/async.js';
import { openCache, uniqueName } from './harness.js';

const INVALIDATIONS = {
  set: (cache) => cache.set('user:1', 'new'),
  del: (cache) => cache.del('user:1'),
  clear: (cache) => cache.clear(),
  deleteByPrefix: (cache) => cache.deleteByPrefix('user:'),
  deleteByPattern: (cache) => cache.deleteByPattern('*:1'),
  invalidateTags: (cache) => cache.invalidateTags(['users']),
};

/** What caches that share a namespace promise each other, on every kind of deployment. */
export function cacheSuite(target: () => unknown, nameFor = uniqueName) {
  async function openFleet(size) {
    const namespace = nameFor();
    const caches = Array.from({ length: size }, () => openCache(target(), namespace));
    await Promise.all(caches.map((cache) => cache.ready()));
    return caches;
  }
  const fromAll = (caches, times, call) =>
    Promise.all(caches.flatMap((cache) => Array.from({ length: times }, () => call(cache))));

  it('loads each cold key once for all caches', async () => {
    const caches = await openFleet(3);
    const keys = ['a', 'b', '{c}', 'd{}}'];
    const load = vi.fn(async (key) => key);
    const results = await fromAll(caches, 10, (cache) =>
      Promise.all(keys.map((key) => cache.wrap(key, () => load(key)))),
    );
    expect(results).toEqual(Array(30).fill(keys));
    expect(load).toHaveBeenCalledTimes(keys.length);
  });

  it.each(Object.keys(INVALIDATIONS))('carries %s to older loads and to copies', async (name) => {
    const [loader, writer] = await openFleet(2);
    const expected = name === 'set' ? 'new' : undefined;
    const [started, value] = [deferred(), deferred()];
    const load = () => {
      started.resolve();
      return value.promise;
    };
    const loading = loader.wrap('user:1', load, { tags: ['users'] });
    await started.promise;
    await INVALIDATIONS[name](writer);
    value.resolve('old');
    expect(await loading).toBe('old');
    expect(await writer.get('user:1')).toBe(expected);
    await until(async () => (await loader.get('user:1')) === expected);

    await writer.set('user:1', 'copied', { tags: ['users'] });
    await until(async () => (await loader.get('user:1')) && loader.getSync('user:1') === 'copied');
    await INVALIDATIONS[name](writer);
    await until(async () => (await loader.get('user:1')) === expected);
  });

  it('shows no trace of a key that is still loading', async () => {
    const [loader, other] = await openFleet(2);
    const [started, value] = [deferred(), deferred()];
    await other.set('stored', 1);
    const loading = loader.wrap('loading', () => {
      started.resolve();
      return value.promise;
    });
    await started.promise;
    const store = other.stores[1];
    const listed = [];
    for await (const key of other.keys()) listed.push(key);
    expect(listed).toEqual(['stored']);
    expect(await store.hasMany(['loading', 'stored'])).toEqual([false, true]);
    expect(await store.get('loading')).toBeUndefined();
    expect(await store.store.get('loading')).toBeUndefined();
    value.resolve('loaded');
    await loading;
    expect(await other.get('loading')).toBe('loaded');
  });

  it('adds, takes and counts atomically', async () => {
    const caches = await openFleet(3);
    const added = await fromAll(caches, 5, (cache) => cache.add('once', 'prize'));
    const taken = await fromAll(caches, 5, (cache) => cache.take('once'));
    const counts = await fromAll(caches, 10, (cache) => cache.increment('count'));
    expect([added.filter(Boolean), taken.filter(Boolean)]).toEqual([[true], ['prize']]);
    expect(counts.sort((a, b) => a - b)).toEqual(Array.from({ length: 30 }, (_, at) => at + 1));
  });

  it('holds a rate limit that a clear does not reset', async () => {
    const caches = await openFleet(2);
    const limiters = caches.map(({ stores }) =>
      createRateLimiter({
        name: 'api',
        store: stores[1],
        limit: 5,
        window: '1m',
        storeTimeout: 5000,
      }),
    );
    const results = await fromAll(limiters, 5, (limiter) => limiter.consume('client'));
    expect(results.filter(({ allowed }) => allowed)).toHaveLength(5);
    await caches[0].clear();
    expect(await limiters[0].peek('client')).toMatchObject({ remaining: 0 });
  });
}
