// Reloads whose lease key has gone, and loads that outlast what they keep in the shared tier.
import { describe, expect, it, vi } from 'vitest';
import { settle } from '../support/async.js';
import { advance, slowLoader, watch } from '../support/caches.js';
import { useFakeFleet } from '../support/fake-fleet.js';

const fleet = useFakeFleet();

const STALE = { ttl: 1000, staleIfError: '1h' };
const blockEventLoop = () => vi.setSystemTime(Date.now() + 3300);

/** Each stores `old`, and gives the options under which `wrap` loads it again. */
const RELOADS = {
  'a refresh': async (cache) => {
    await cache.set('k', 'old', '10m');
    return { refreshThreshold: '30m' };
  },
  'a stale entry': async (cache) => {
    await cache.set('k', 'old', STALE);
    await advance(1000);
    return STALE;
  },
  'an invalidated entry with no TTL': async (cache) => {
    await cache.set('k', 'old', { ttl: 0, tags: ['t'] });
    await cache.invalidateTags(['t']);
    return { ttl: 0, tags: ['t'] };
  },
};

/** `cache` is in its loader, and hears nothing of what `other` does. */
async function reloading(prepare) {
  const [cache, other] = fleet.joinMany(2);
  const options = await prepare(other);
  const loader = slowLoader();
  const call = cache.wrap('k', loader.load, options);
  await loader.started;
  cache.client.cutSubscription();
  async function finish() {
    loader.resolve('loaded');
    await call;
    await settle();
  }
  return { cache, other, options, finish };
}

describe.each(Object.entries(RELOADS))('the reload of %s', (_name, prepare) => {
  it('is stored although it blocked the event loop for longer than its lease', async () => {
    const { finish } = await reloading(prepare);
    blockEventLoop();
    await finish();
    expect(fleet.stored('k')).toBe('loaded');
  });

  it.each([
    ['set', (cache, options) => cache.set('k', 'old', { ttl: options.ttl, tags: options.tags })],
    ['del', (cache) => cache.del('k')],
    ['expire', (cache) => cache.expire('k')],
  ])('is not stored if a %s came meanwhile', async (_write, write) => {
    const { other, options, finish } = await reloading(prepare);
    blockEventLoop();
    await write(other, options);
    await finish();
    expect(fleet.stored('k')).not.toBe('loaded');
  });
});

it('takes the early loss of the lease beside a stale entry for a write', async () => {
  const { finish } = await reloading(RELOADS['a stale entry']);
  fleet.server.leases.delete('k', true);
  await advance(10_000, 500);
  await finish();
  expect(fleet.stored('k')).toBe('old');
});

it('stores that reload where the server is known to evict leases first', async () => {
  fleet.server.evictsByTtl = true;
  const { finish } = await reloading(RELOADS['a stale entry']);
  fleet.server.leases.delete('k', true);
  await finish();
  expect(fleet.stored('k')).toBe('loaded');
});

it('makes room for the next load, if nothing can show that an entry was not written again', async () => {
  const [cache, other] = fleet.joinMany(2, { ttl: 0 });
  await other.set('k', 'refused');
  const load = vi.fn(() => blockEventLoop() && 'valid');
  for (let call = 0; call < 3; call++) {
    await cache.wrap('k', load, { validate: (value) => value === 'valid' });
    await cache.flush();
  }
  expect([load.mock.calls.length, fleet.stored('k')]).toEqual([2, 'valid']);
});

it('has others wait for a refresh whose entry expires under it', async () => {
  const [cache, other] = fleet.joinMany(2, { ttl: 1000, refreshThreshold: 500 });
  await cache.set('k', 'old');
  await advance(600);
  const loader = slowLoader();
  await cache.wrap('k', loader.load);
  await advance(600);
  const waiting = watch(other.wrap('k', () => 'own'));
  await advance(100);
  loader.resolve('new');
  await settle();
  expect(waiting.value).toBe('new');
});

it.each([0, '1h'])('stores a tagged load that takes half an hour, with the TTL %s', async (ttl) => {
  const cache = fleet.join({ ttl });
  const loader = slowLoader();
  const call = cache.wrap('k', loader.load, { tags: ['t'] });
  await advance(30 * 60_000, 5000);
  loader.resolve('v');
  await call;
  await advance(30 * 60_000, 60_000);
  expect(await fleet.join().get('k')).toBe('v');
});

it('stores a forced load that takes ten minutes over an entry with no TTL', async () => {
  const cache = fleet.join({ ttl: 0 });
  await cache.set('k', 'old');
  const loader = slowLoader();
  const call = cache.wrap('k', loader.load, { forceRefresh: true });
  await advance(10 * 60_000, 1000);
  loader.resolve('new');
  await call;
  expect(fleet.stored('k')).toBe('new');
});

it('gives the tokens their life before a disconnect that meets the commit', async () => {
  const cache = fleet.join();
  const loader = slowLoader();
  void cache.wrap('k', loader.load, { tags: ['t'] });
  await loader.started;
  fleet.server.automatic = false;
  loader.resolve('v');
  while (fleet.stored('k') === undefined) await settle().then(() => fleet.server.deliver(0));
  const closing = cache.disconnect();
  await fleet.server.drain();
  await closing;
  fleet.server.automatic = true;
  await advance(30 * 60_000, 60_000);
  expect(await fleet.join().get('k')).toBe('v');
});

it('keeps no timer for loaders that never end, once they are superseded or closed', async () => {
  const cache = fleet.join({ maxLoadAge: 100 });
  for (let call = 0; call < 3; call++) {
    void cache.wrap('k', slowLoader().load, { tags: ['t'] });
    await advance(200);
  }
  await cache.disconnect();
  expect(vi.getTimerCount()).toBe(0);
});

it('removes a placeholder whose request lands long after it was given up', async () => {
  const cache = fleet.join();
  await cache.get('warm');
  fleet.server.automatic = false;
  const call = watch(cache.wrap('k', () => 'v'));
  await settle();
  const [take] = fleet.server.inFlight.splice(0);
  fleet.server.automatic = true;
  await advance(10_000, 100);
  take();
  expect([call.value, fleet.server.leases.size]).toEqual(['v', 1]);
  await advance(120_000, 1000);
  expect(fleet.server.leases.size).toBe(0);
});

it('makes no token for a value that is not to be stored', async () => {
  const cache = fleet.join({ shouldCache: () => false });
  await cache.set('k', 'v', { tags: ['t'] });
  await cache.add('k', 'v', { tags: ['t'] });
  expect([...fleet.server.entries.keys()]).toEqual([]);
});
