import { describe, expect, it, vi } from 'vitest';
import { memoryStore } from '../../src/index.js';
import { TAG_PREFIX } from '../../src/tier/keys.js';
import { advance, slowLoader, useFakeClock } from '../support/caches.js';
import { FakeServer } from '../support/fake-shared.js';
import { gatedStore } from '../support/gated-store.js';
import { Keyv } from '../support/keyv.js';

const createCache = useFakeClock();

function fleet(size, options = {}) {
  const server = new FakeServer();
  server.automatic = true;
  const clients = Array.from({ length: size }, () => server.connect());
  const caches = clients.map(({ store }) =>
    createCache({ stores: [memoryStore(), store], ...options }),
  );
  return { server, clients, caches };
}

describe.each([
  ['memory', () => [memoryStore()]],
  ['a Keyv', () => [new Keyv()]],
  ['memory and a Keyv', () => [memoryStore(), new Keyv()]],
  ['a Keyv and memory', () => [new Keyv(), memoryStore()]],
])('tags on %s', (_name, stores) => {
  it('drop the entries that carry any of them, in every namespace', async () => {
    const cache = createCache({ stores: stores() });
    const users = cache.namespace('users', { tags: ['users'] });
    await cache.set('both', 1, { tags: ['__proto__', 'b'] });
    await cache.wrap('b', () => 2, { tags: ['b'] });
    await users.set('own', 3, { tags: ['c'] });
    await cache.invalidateTags(['__proto__', 'unused']);
    expect(await cache.mget(['both', 'b', 'users:own'])).toEqual([undefined, 2, 3]);
    await cache.invalidateTags(['users']);
    expect(await cache.mget(['b', 'users:own'])).toEqual([2, undefined]);
  });

  it('can be used again, without bringing back older entries', async () => {
    const cache = createCache({ stores: stores() });
    await cache.set('old', 1, { tags: ['t'] });
    await cache.invalidateTags(['t']);
    await cache.set('new', 2, { tags: ['t'] });
    expect(await cache.mget(['old', 'new'])).toEqual([undefined, 2]);
    expect([await cache.add('old', 3), await cache.add('new', 3)]).toEqual([true, false]);
  });

  it('hold for an entry that outlives the first use of its tag', async () => {
    const cache = createCache({ stores: stores() });
    await cache.set('short', 1, { tags: ['t'], ttl: 100 });
    await cache.wrap('long', () => 2, { tags: ['t'], ttl: () => '1d' });
    await cache.set('touched', 3, { tags: ['u'], ttl: 100 });
    await cache.touch('touched', '1d');
    await advance(23 * 3_600_000, 3_600_000);
    expect(await cache.mget(['long', 'touched'])).toEqual([2, 3]);
  });

  it('hold through a load that takes longer than its TTL', async () => {
    const cache = createCache({ stores: stores() });
    const { load, resolve } = slowLoader();
    const answer = cache.wrap('k', load, { tags: ['t'], ttl: 100 });
    await advance(5000, 1000);
    resolve('v');
    await answer;
    expect(await cache.get('k')).toBe('v');
  });

  it('are shared by two caches on the same stores', async () => {
    const shared = stores().slice(-1);
    const [a, b] = [1, 2].map(() => createCache({ stores: shared }));
    await a.set('k', 1, { tags: ['t'] });
    expect(await b.get('k')).toBe(1);
    await b.invalidateTags(['t']);
    expect(await a.get('k')).toBeUndefined();
  });
});

it('invalidates with one call, however many entries carry the tag', async () => {
  const remote = gatedStore();
  const cache = createCache({ stores: [remote.keyv] });
  await cache.mset(
    Array.from({ length: 500 }, (_, key) => ({ key, value: key })),
    { tags: ['t'] },
  );
  remote.calls.length = 0;
  await cache.invalidateTags(['t']);
  expect(remote.calls).toEqual([`delete ${TAG_PREFIX}t`]);
});

it('answers a tagged memory hit without the network', async () => {
  const { clients, caches } = fleet(2);
  await caches[0].set('k', 1, { tags: ['t'] });
  await caches[1].get('k');
  const before = clients.map((client) => client.roundTrips);
  for (const cache of caches) expect(await cache.wrap('k', () => 2, { tags: ['t'] })).toBe(1);
  expect(clients.map((client) => client.roundTrips)).toEqual(before);
});

it('lets a token go soon after its last entry', async () => {
  const { server, caches } = fleet(1);
  await caches[0].set('k', 1, { tags: ['t'], ttl: 1000 });
  await advance(1000, 1000);
  expect(server.stored(`${TAG_PREFIX}t`)).toBeDefined();
  await advance(1000, 1000);
  expect(server.stored(`${TAG_PREFIX}t`)).toBeUndefined();
});

it('takes a lost token for a miss', async () => {
  const { server, caches } = fleet(2);
  await caches[0].set('k', 1, { tags: ['t'] });
  server.entries.delete(`${TAG_PREFIX}t`);
  await caches[1].set('other', 2, { tags: ['t'] });
  expect(await caches[1].get('k')).toBeUndefined();
});

it('asks the shared tier again about a tag that the table has no room for', async () => {
  const [cache] = fleet(1, { maxTags: 1 }).caches;
  await cache.set('a', 1, { tags: ['a'] });
  await cache.set('b', 2, { tags: ['b'] });
  expect(await cache.getEntry('a')).toMatchObject({ value: 1, tier: 1 });
});

it('agrees on one token when processes first use a tag together', async () => {
  const { caches } = fleet(3);
  await Promise.all(caches.map((cache, key) => cache.set(key, key, { tags: ['t'] })));
  for (const cache of caches) expect(await cache.mget([0, 1, 2])).toEqual([0, 1, 2]);
});

it('caches and invalidates tagged loads locally while the shared tier is down', async () => {
  const { clients, caches } = fleet(1);
  clients[0].connected = false;
  const load = vi.fn(() => 1);
  for (const _ of [1, 2]) await caches[0].wrap('k', load, { tags: ['t'] });
  await caches[0].invalidateTags(['t']);
  await caches[0].wrap('k', load, { tags: ['t'] });
  expect(load).toHaveBeenCalledTimes(2);
});

it.each([['t'], [['']], [[7]], [Array.from({ length: 1001 }, (_, n) => `t${n}`)]])(
  'refuses bad tags, case %#',
  async (tags) => {
    const cache = createCache();
    await expect(cache.set('k', 1, { tags })).rejects.toMatchObject({ code: 'INVALID_OPTION' });
    expect(await cache.has('k')).toBe(false);
  },
);
