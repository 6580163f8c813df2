import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it } from 'vitest';
import { memoryStore } from '../../src/index.js';
import { settle } from '../support/async.js';
import { advance, slowLoader } from '../support/caches.js';
import { useFakeFleet } from '../support/fake-fleet.js';

const fleet = useFakeFleet();
const CALLERS = ['a', 'b', 'c'];

describe('with clone, callers who share a key each get a value of their own', () => {
  const open = (options) =>
    fleet.join({
      stores: [memoryStore({ clone: true }), fleet.server.connect().store],
      ...options,
    });

  async function expectIsolated(cache, load) {
    const mutate = async (caller) => {
      const value = await cache.wrap('k', load);
      value.seenBy.push(caller);
      return value.seenBy;
    };
    expect(await Promise.all(CALLERS.map(mutate))).toEqual([['a'], ['b'], ['c']]);
    expect(await mutate('later')).toEqual(['later']);
  }

  it('from a load', () => expectIsolated(open(), async () => ({ seenBy: [] })));

  it('from a load that is not stored', () =>
    expectIsolated(open({ shouldCache: () => false }), async () => ({ seenBy: [] })));

  it('from the shared tier', async () => {
    await fleet.join().set('k', { seenBy: [] });
    await expectIsolated(open(), () => 'unused');
  });

  it('from a stale entry', async () => {
    const cache = open({ ttl: 100, staleWhileRevalidate: '1h' });
    await cache.set('k', { seenBy: [] });
    await advance(100);
    await expectIsolated(cache, slowLoader().load);
  });
});

describe("each caller's hooks run in its own async context", () => {
  const storage = new AsyncLocalStorage();

  it.each(['the shared tier', "another process's load"])('for a hit in %s', async (where) => {
    const [cache, other] = fleet.joinMany(2);
    const slow = slowLoader();
    const loading = other.wrap('k', slow.load);
    await slow.started;
    if (where === 'the shared tier') await (slow.resolve('v') ?? loading);
    cache.onHook('afterGet', (context) => {
      context.value &&= `${context.value} for ${storage.getStore()}`;
    });
    const calls = CALLERS.map((caller) => storage.run(caller, () => cache.wrap('k', () => 'own')));
    await settle();
    slow.resolve('v');
    expect(await Promise.all(calls)).toEqual(['v for a', 'v for b', 'v for c']);
  });

  it('for updates that wait for each other', async () => {
    const cache = fleet.join();
    const seen = [];
    cache.onHook('afterSet', ({ value }) => void seen.push([storage.getStore(), value]));
    await Promise.all(CALLERS.map((caller) => storage.run(caller, () => cache.increment('n'))));
    expect(Object.fromEntries(seen)).toEqual({ a: 1, b: 2, c: 3 });
  });
});
