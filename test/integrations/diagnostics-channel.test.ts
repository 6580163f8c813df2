import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { expect, it, onTestFinished, vi } from 'vitest';
import { EVENT_NAMES } from '../../src/cache/events.js';
import { Monitor } from '../../src/cache/monitor.js';
import { createCache, memoryStore } from '../../src/index.js';

function listen(names: readonly string[]) {
  const heard = [];
  const record = (message, channel) => heard.push({ channel, ...message });
  for (const name of names) {
    subscribe(`tierkeep:${name}`, record);
    onTestFinished(() => void unsubscribe(`tierkeep:${name}`, record));
  }
  return heard;
}

async function exercise(cache) {
  await Promise.all([cache.wrap('a', () => 1), cache.wrap('a', () => 1)]);
  await cache.get('a');
  await cache.mset([{ key: 'b', value: 2 }]);
  await cache.mget(['b']);
  await cache.del('b');
  await cache.mdel(['b']);
  await cache
    .wrap('c', () => Promise.reject('down'), { retry: { retries: 1, delay: 1 } })
    .catch(String);
  await cache.clear();
}

const smallCache = () => createCache({ cacheId: 'shop', stores: [memoryStore({ max: 1 })] });

it('publishes what listeners would hear, with no listener on the cache', async () => {
  const events = [];
  const listened = smallCache();
  for (const name of EVENT_NAMES) listened.on(name, () => events.push(`tierkeep:${name}`));
  await exercise(listened);

  const heard = listen(EVENT_NAMES);
  await exercise(smallCache());
  expect(heard.map(({ channel }) => channel)).toEqual(events);
  expect(new Set(events).size).toBeGreaterThanOrEqual(12);
  expect(heard).toContainEqual({
    channel: 'tierkeep:miss',
    cacheId: 'shop',
    payload: { key: 'a', reason: 'absent' },
  });
});

it('tells caches apart by their ids', async () => {
  const heard = listen(['miss']);
  for (const cacheId of ['one', 'two']) await createCache({ cacheId }).get('a');
  expect(heard.map(({ cacheId }) => cacheId)).toEqual(['one', 'two']);
});

it('builds no message for a read or a load that nobody hears', async () => {
  const emit = vi.spyOn(Monitor.prototype, 'emit');
  onTestFinished(() => emit.mockRestore());
  const cache = createCache();
  for (let call = 0; call < 2; call++) await cache.wrap('a', () => 1);
  await cache.get('a');
  await cache.get('b');
  expect(emit).not.toHaveBeenCalled();
});
