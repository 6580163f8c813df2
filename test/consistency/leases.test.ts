import { beforeEach, describe, expect, it, vi } from 'vitest';
import { memoryStore } from '../../src/index.js';
import { settle } from '../support/async.js';
import { advance, slowLoader, useFakeClock, watch } from '../support/caches.js';
import { FakeServer } from '../support/fake-shared.js';
import { gatedStore } from '../support/gated-store.js';

const createCache = useFakeClock();
let server;

beforeEach(() => {
  server = new FakeServer();
  server.automatic = true;
});

function join(options = {}, behind = []) {
  const client = server.connect();
  const stores = [memoryStore(), client.store, ...behind];
  return { client, cache: createCache({ stores, ttl: '1h', ...options }) };
}

/** One process loading `k`, and another waiting for it. */
async function contend(options = {}) {
  const [holder, waiter] = [join(options), join(options)];
  const slow = slowLoader();
  const held = watch(holder.cache.wrap('k', slow.load));
  await slow.started;
  const own = vi.fn(() => 'own');
  const waiting = watch(waiter.cache.wrap('k', own));
  await settle();
  return { holder, waiter, slow, held, own, waiting };
}

describe('G6', () => {
  it('renews the lease of a long load, and wakes the waiter by notice', async () => {
    const { waiter, slow, own, waiting } = await contend();
    await advance(30_100, 100);
    slow.resolve('v');
    await settle();
    expect([waiting.value, waiter.cache.getSync('k'), own.mock.calls.length]).toEqual([
      'v',
      'v',
      0,
    ]);
  });

  it.each([
    ['fails', (slow) => slow.reject(new Error('origin'))],
    ['stores nothing', (slow) => slow.resolve(undefined)],
    ['gives what cannot be stored', (slow) => slow.resolve('x'.repeat(101))],
  ])('moves on at once if the holder %s', async (_name, end) => {
    const { slow, waiting } = await contend({ maxValueBytes: 100 });
    end(slow);
    await settle();
    expect(waiting.value).toBe('own');
  });

  it('takes over within 5 s when the holder dies', async () => {
    const { holder, waiting } = await contend();
    holder.client.connected = false;
    await advance(3500, 100);
    expect(waiting.value).toBe('own');
  });

  it('hands back a lease that it could not end, as soon as the tier answers', async () => {
    const { holder, slow, waiting } = await contend();
    holder.client.connected = false;
    slow.resolve('unsent');
    await advance(500);
    holder.client.restore();
    await advance(400);
    expect(waiting.value).toBe('own');
  });

  it('does not open the turn with a lease that it hands back late', async () => {
    const { client, cache } = join();
    const slow = slowLoader();
    void cache.wrap('k', slow.load);
    await slow.started;
    client.connected = false;
    slow.resolve('unsent');
    await advance(500);
    client.restore();
    await advance(400);
    expect(server.leases.size).toBe(0);
  });

  /** Resolves to the call's answer, once the server has granted its lease and before that is heard. */
  async function granted(cache) {
    server.automatic = false;
    const answer = watch(cache.wrap('k', () => 'v'));
    await settle();
    server.deliver(0);
    return answer;
  }

  it('hands back a lease whose grant it never heard', async () => {
    const { client, cache } = join();
    const answer = await granted(cache);
    client.connected = false;
    await server.drain();
    expect([answer.value, server.leases.size]).toEqual(['v', 1]);
    server.automatic = true;
    client.restore();
    await advance(400);
    expect(server.leases.size).toBe(0);
  });

  it('does not wait for itself when it asks again on a new connection', async () => {
    const { client, cache } = join();
    const answer = await granted(cache);
    client.dropConnection();
    await server.drain();
    expect([answer.value, server.stored('k').entry.value]).toEqual(['v', 'v']);
  });

  it('hands back at disconnect a lease that was still on its way', async () => {
    const { cache } = join();
    await granted(cache);
    const closing = cache.disconnect();
    await server.drain();
    await closing;
    expect(server.leases.size).toBe(0);
  });

  it('takes two round trips for a burst of loads, and keeps later writes last', async () => {
    const { client, cache } = join({ nonBlocking: true });
    const keys = Array.from({ length: 60 }, (_, key) => `k${key}`);
    await Promise.all(keys.map((key) => cache.wrap(key, () => 'loaded')));
    await cache.del('k59');
    await cache.flush();
    expect(keys.filter((key) => server.stored(key) === undefined)).toEqual(['k59']);
    expect(client.roundTrips).toBe(2);
  });

  it('takes over at once when the holder disconnects', async () => {
    const { holder, waiting } = await contend();
    await holder.cache.disconnect();
    await settle();
    expect(waiting.value).toBe('own');
  });

  it('stops renewing at maxLoadAge, and refuses the late result', async () => {
    const { holder, slow, held, waiting } = await contend({ maxLoadAge: 10_000 });
    await advance(9900, 100);
    expect(waiting.done).toBe(false);
    await advance(600);
    expect(waiting.value).toBe('own');
    slow.resolve('late');
    await settle();
    expect([held.value, await holder.cache.get('k')]).toEqual(['late', 'own']);
  });

  it('finds the value by polling when no notice comes', async () => {
    const { slow, waiting } = await contend({ bus: false });
    slow.resolve('v');
    await advance(500);
    expect(waiting.value).toBe('v');
  });

  it("holds a waiter to its timeout, and leaves the holder's load alone", async () => {
    const { waiter, slow, held } = await contend();
    const hasty = watch(join().cache.wrap('k', () => 'own', { timeout: 100 }));
    await advance(100);
    expect(hasty.error).toMatchObject({ code: 'LOAD_TIMEOUT' });
    slow.resolve('v');
    await settle();
    expect([held.value, await waiter.cache.get('k')]).toEqual(['v', 'v']);
  });

  it.each([
    ['refresh', { ttl: 1000, refreshThreshold: 500 }, 600],
    ['revalidation', { ttl: 1000, staleWhileRevalidate: '1m' }, 1000],
  ])('runs one background %s for the whole fleet', async (_name, options, age) => {
    const caches = [1, 2, 3].map(() => join(options).cache);
    await caches[0].set('k', 'old');
    await advance(age);
    const { load, resolve } = slowLoader();
    const wrapAll = () => Promise.all(caches.map((cache) => cache.wrap('k', load)));
    expect(await wrapAll()).toEqual(['old', 'old', 'old']);
    await settle();
    resolve('new');
    await settle();
    expect([await wrapAll(), load.mock.calls.length]).toEqual([['new', 'new', 'new'], 1]);
  });

  it('loads in each process with leases off', async () => {
    const { waiting } = await contend({ leases: false });
    expect(waiting.value).toBe('own');
  });

  it('lets a waiter go at disconnect', async () => {
    const { waiter, waiting } = await contend();
    await waiter.cache.disconnect();
    await settle();
    expect(waiting.value).toBe('own');
  });
});

describe.each([false, true])('G5 with nonBlocking %s', (nonBlocking) => {
  it.each([
    ['set', (cache) => cache.set('k', 'new'), 'new'],
    ['del', (cache) => cache.del('k'), undefined],
    ['clear', (cache) => cache.clear(), undefined],
    ['take', (cache) => cache.take('k'), undefined],
    ['expire', (cache) => cache.expire('k'), undefined],
    ['deleteByPattern', (cache) => cache.deleteByPattern('k*'), undefined],
    ['invalidateTags', (cache) => cache.invalidateTags(['t']), undefined],
  ])("stores no load over another process's %s, even unheard", async (_name, write, after) => {
    const [loader, writer] = [join({ nonBlocking }), join()];
    const { load, started, resolve } = slowLoader();
    const answer = loader.cache.wrap('k', load, { tags: ['t'] });
    await started;
    loader.client.cutSubscription();
    await write(writer.cache);
    resolve('old');
    expect(await answer).toBe('old');
    await loader.cache.flush();
    expect(loader.cache.getSync('k')).toBeUndefined();
    expect([await loader.cache.get('k'), await writer.cache.get('k')]).toEqual([after, after]);
  });
});

it.each([false, true])(
  'reads behind its own commit that is on the way, nonBlocking %s',
  async (nonBlocking) => {
    const { cache } = join({ nonBlocking });
    await cache.set('k', 'old');
    const { load, started, resolve } = slowLoader();
    const forced = cache.wrap('k', load, { forceRefresh: true });
    await started;
    server.automatic = false;
    resolve('new');
    await settle();
    const [commit] = server.inFlight.splice(0);
    server.automatic = true;
    // A late message, about a write from before the load.
    server.publish('{"v":1,"from":"other","keys":["k"]}');
    await settle();
    const during = cache.get('k');
    await settle();
    commit();
    expect([await forced, await during]).toEqual(['new', 'new']);
    await cache.flush();
    expect(await cache.get('k')).toBe('new');
  },
);

it.each([
  ['in the same batch', async () => {}],
  ['held behind it', settle],
])('does not read past a delete that fails, with a lookup %s', async (_name, gap) => {
  const { cache } = join();
  await cache.set('k', 'old');
  const apply = server.apply.bind(server);
  vi.spyOn(server, 'apply').mockImplementation((operation, announce) =>
    operation.type === 'delete' ? new Error('READONLY') : apply(operation, announce),
  );
  server.automatic = false;
  await cache.del('k', { nonBlocking: true });
  await gap();
  const answer = cache.wrap('k', () => 'new');
  await server.drain();
  server.automatic = true;
  expect(await answer).toBe('new');
});

it('does not push what it loaded during an outage over newer data', async () => {
  const [cutOff, other] = [join(), join()];
  cutOff.client.connected = false;
  cutOff.client.cutSubscription();
  expect(await cutOff.cache.wrap('k', () => 'old')).toBe('old');
  expect(cutOff.cache.getSync('k')).toBe('old');
  await other.cache.set('k', 'new');
  cutOff.client.restore();
  await advance(1000);
  expect([await cutOff.cache.get('k'), server.stored('k').entry.value]).toEqual(['new', 'new']);
});

describe('with a tier behind the shared one', () => {
  it('copies a hit to the shared tier, under a lease', async () => {
    const slow = gatedStore();
    await slow.keyv.set('k', 'v');
    expect(await join({}, [slow.keyv]).cache.get('k')).toBe('v');
    await settle();
    expect([server.stored('k').entry.value, server.leases.size]).toEqual(['v', 0]);
  });

  it('does not keep what another process fetched while a delete was on its way there', async () => {
    const slow = gatedStore();
    const [writer, reader] = [join({}, [slow.keyv]), join({}, [slow.keyv])];
    await writer.cache.set('k', 'old');
    const request = slow.hold('delete');
    const deleted = writer.cache.del('k');
    await settle();
    expect(await reader.cache.get('k')).toBe('old');
    await settle();
    request.open();
    await deleted;
    await settle();
    expect([await reader.cache.get('k'), await writer.cache.get('k')]).toEqual([
      undefined,
      undefined,
    ]);
  });

  it('repeats the repair of a missed delete in the shared tier, but not that of a missed set', async () => {
    const slow = gatedStore();
    const [writer, reader] = [join({}, [slow.keyv]), join({}, [slow.keyv])];
    await writer.cache.set('k', 'old');
    slow.fail('set', 'delete');
    await Promise.all([writer.cache.del('k'), writer.cache.increment('counter')]);
    expect(await reader.cache.get('k')).toBe('old');
    slow.restore();
    await advance(1000);
    expect(await reader.cache.mget(['k', 'counter'])).toEqual([undefined, 1]);
  });

  it.each([
    ['del', (cache) => cache.del('k'), undefined],
    ['set', (cache) => cache.set('k', 'new', '2h'), 'new'],
  ])(
    "takes back a load that lands there after another process's %s",
    async (_name, write, after) => {
      const slow = gatedStore();
      const [loader, writer] = [join({}, [slow.keyv]), join({}, [slow.keyv])];
      const request = slow.hold('set');
      const answer = loader.cache.wrap('k', () => 'old');
      await request.reached;
      await write(writer.cache);
      request.open();
      await answer;
      await settle();
      expect([slow.peek('k'), await writer.cache.get('k')]).toEqual([undefined, after]);
    },
  );

  it('keeps no copy of what it reads there while the shared tier is silent', async () => {
    const slow = gatedStore();
    const [writer, reader] = [join({}, [slow.keyv]), join({}, [slow.keyv])];
    await writer.cache.set('k', 'old');
    slow.fail('set');
    await writer.cache.set('k', 'new');
    reader.client.connected = false;
    expect(await reader.cache.get('k')).toBe('old');
    reader.client.restore();
    expect(await reader.cache.get('k')).toBe('new');
  });

  it('does not look there when the shared tier holds the key as stale', async () => {
    const slow = gatedStore();
    const [writer, reader] = [join({}, [slow.keyv]), join({}, [slow.keyv])];
    await writer.cache.set('k', 'old');
    slow.fail('set');
    await writer.cache.expire('k');
    expect([slow.peek('k'), await reader.cache.get('k')]).toEqual(['old', undefined]);
  });

  it('keeps a counter whose increment went unanswered', async () => {
    const { client, cache } = join({}, [gatedStore().keyv]);
    await cache.increment('counter');
    const apply = server.apply.bind(server);
    vi.spyOn(server, 'apply').mockImplementation((operation, announce) => {
      client.connected = operation.type !== 'update';
      return apply(operation, announce);
    });
    await expect(cache.increment('counter')).rejects.toMatchObject({ code: 'TIER_UNAVAILABLE' });
    client.restore();
    await advance(1000);
    expect(await cache.get('counter')).toBe(2);
  });
});
