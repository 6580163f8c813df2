import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, it, onTestFinished, vi } from 'vitest';
import { createCache, memoryStore } from '../../src/index.js';
import { redisStore } from '../../src/stores/redis/index.js';
import { pause } from '../support/async.js';
import { gatedStore } from '../support/gated-store.js';
import { sorted } from './setup.js';

async function useEveryMethod(cache) {
  await cache.ready();
  expect(await cache.set('k', 1, { tags: ['t'] })).toBe(1);
  await cache.mset([{ key: 'k', value: 1 }]);
  await cache.namespace('n').set('k', 1);
  expect([await cache.add('k', 1), await cache.increment('k', 2)]).toEqual([true, 2]);
  const load = vi.fn(() => 'loaded');
  for (let call = 0; call < 2; call++) expect(await cache.wrap('k', load)).toBe('loaded');
  expect(load).toHaveBeenCalledTimes(2);
  const reads = [cache.get('k'), cache.getSync('k'), cache.ttl('k'), cache.take('k')];
  expect(await Promise.all(reads)).toEqual(Array(4).fill(undefined));
  expect([await cache.has('k'), await cache.touch('k', 1000)]).toEqual([false, false]);
  expect([await cache.mget(['k']), await sorted(cache.keys())]).toEqual([[undefined], []]);
  await cache.del('k');
  await cache.invalidateTags(['t']);
  await cache.deleteByPrefix('k');
  await cache.clear();
  await cache.flush();
  expect(cache.health().status).toBe('up');
  await cache.disconnect();
}

it('misses every read, and calls no store and no bus', async () => {
  const [memory, store] = [memoryStore(), gatedStore()];
  const bus = { publish: vi.fn(), subscribe: vi.fn() };
  await memory.set('k', 'kept');
  const stores = [memory, store.keyv];
  await useEveryMethod(createCache({ enabled: false, stores, bus, tierTtls: ['1m', '1h'] }));
  expect([store.calls, bus.publish.mock.calls, bus.subscribe.mock.calls]).toEqual([[], [], []]);
  expect(await memory.get('k')).toBe('kept');
});

it('makes no connection to Redis', async () => {
  const connected = vi.fn((socket) => socket.destroy());
  const server = createServer(connected).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  const store = redisStore(`redis://127.0.0.1:${server.address().port}`, { namespace: 'app' });
  await useEveryMethod(createCache({ enabled: false, stores: [memoryStore(), store] }));
  await pause(100);
  expect(connected).not.toHaveBeenCalled();
});

it('still refuses bad keys and options', async () => {
  const cache = createCache({ enabled: false });
  await expect(cache.get({})).rejects.toMatchObject({ name: 'ArgumentError' });
  await expect(cache.set('k', 1, 'soon')).rejects.toMatchObject({ name: 'ArgumentError' });
});

it.each(['false', 0, {}])('refuses enabled: %o', (enabled) => {
  expect(() => createCache({ enabled })).toThrow(/enabled/);
});
