// cache-manager's own tests, and its users', look at a store straight after a call.
import { createCache as createOriginal } from 'cache-manager';
import { Keyv } from 'keyv';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { createCache } from '../../../src/index.js';
import { settle } from '../../support/async.js';

afterEach(() => void vi.useRealTimers());

describe.each([
  ['cache-manager', createOriginal],
  ['tierkeep', createCache],
])('under %s', (_name, create) => {
  it.each([
    ['a Keyv', () => [new Keyv()]],
    ['the default store', () => undefined],
  ])('a refresh with an instant loader has reached %s when its hit resolves', async (_, stores) => {
    vi.useFakeTimers({ toFake: ['Date'] });
    const cache = create({ stores: stores(), ttl: 1000, refreshThreshold: 500 });
    await cache.wrap('k', async () => 'old');
    vi.advanceTimersByTime(600);
    expect(await cache.wrap('k', async () => 'new')).toBe('old');
    expect(await cache.stores[0].get('k')).toBe('new');
  });

  it('a non-blocking mdel calls the store at once, and does not wait for it', async () => {
    const keyv = new Keyv();
    const remove = vi.spyOn(keyv, 'delete').mockReturnValue(new Promise(() => {}));
    const cache = create({ stores: [keyv], nonBlocking: true, disconnectTimeout: 0 });
    cache.on('error', () => {});
    const done = vi.fn();
    void cache.mdel(['a', 'b']).then(done);
    expect(remove).toHaveBeenCalledTimes(2);
    await settle();
    expect(done).toHaveBeenCalledOnce();
  });
});
