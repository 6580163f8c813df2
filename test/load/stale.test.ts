import { describe, expect, it, vi } from 'vitest';
import { memoryStore } from '../../src/index.js';
import { settle } from '../support/async.js';
import { advance, slowLoader, useFakeClock, watch } from '../support/caches.js';
import { Keyv } from '../support/keyv.js';

const createCache = useFakeClock();
const down = new Error('origin');
const failing = () => vi.fn(() => Promise.reject(down));

describe.each([
  ['memory', () => [memoryStore()]],
  ['a Keyv', () => [new Keyv()]],
  ['memory and a Keyv', () => [memoryStore(), new Keyv()]],
])('on %s', (_name, stores) => {
  const staleCache = async (options) => {
    const cache = createCache({ stores: stores(), ttl: 1000, ...options });
    await cache.set('k', 'old', { tags: ['t'] });
    await advance(1000, 1000);
    return cache;
  };

  it('staleWhileRevalidate answers at once and reloads once', async () => {
    const cache = await staleCache({ staleWhileRevalidate: 5000 });
    const hit = vi.fn();
    cache.on('hit', hit);
    const { load, started, resolve } = slowLoader();
    expect(await cache.wrap('k', load)).toBe('old');
    await started;
    expect(await cache.wrap('k', load)).toBe('old');
    expect(hit.mock.calls.map(([event]) => event.stale)).toEqual([true, true]);
    resolve('new');
    await settle();
    expect([await cache.get('k'), load.mock.calls.length]).toEqual(['new', 1]);
  });

  it('lets each caller decide whether to take the stale value', async () => {
    const cache = await staleCache({ staleWhileRevalidate: 5000 });
    const { load, resolve } = slowLoader();
    const patient = cache.wrap('k', load, { staleWhileRevalidate: 0 });
    expect(await cache.wrap('k', load)).toBe('old');
    resolve('new');
    expect(await patient).toBe('new');
  });

  it('never gives a stale value to get, has, getSync or ttl', async () => {
    const cache = await staleCache({ staleWhileRevalidate: 5000 });
    const answers = [cache.get('k'), cache.has('k'), cache.getSync('k'), cache.ttl('k')];
    expect(await Promise.all(answers)).toEqual([undefined, false, undefined, undefined]);
  });

  it('ends each window on time', async () => {
    const cache = await staleCache({ staleWhileRevalidate: 1000, staleIfError: 3000 });
    await advance(1000, 1000);
    const { load, reject } = slowLoader();
    const answer = watch(cache.wrap('k', load));
    await settle();
    expect(answer.done).toBe(false);
    reject(down);
    await settle();
    expect(answer.value).toBe('old');
    await advance(2000, 2000);
    await expect(cache.wrap('k', failing())).rejects.toBe(down);
  });

  it('staleIfError falls back, reports the error, and backs off', async () => {
    const cache = await staleCache({ staleIfError: '1h' });
    const errors = vi.fn();
    cache.on('error', errors);
    const load = failing();
    for (let call = 0; call < 5; call++) expect(await cache.wrap('k', load)).toBe('old');
    expect(load).toHaveBeenCalledTimes(1);
    expect(errors).toHaveBeenCalledExactlyOnceWith({ error: down, source: 'load', key: 'k' });
    await advance(1000, 1000);
    expect(await cache.wrap('k', () => 'new')).toBe('new');
  });

  it.each([
    ['del', (cache) => cache.del('k')],
    ['clear', (cache) => cache.clear()],
    ['invalidateTags', (cache) => cache.invalidateTags(['t'])],
  ])('never serves as stale what %s removed, even during the load', async (_write, write) => {
    const cache = await staleCache({ staleIfError: '1h', softTimeout: 100 });
    const { load, started, reject } = slowLoader();
    const during = watch(cache.wrap('k', load));
    await started;
    await write(cache);
    await advance(200);
    reject(down);
    await settle();
    expect(during.error).toBe(down);
    await expect(cache.wrap('k', failing())).rejects.toBe(down);
  });

  it('expire marks an entry stale and keeps it', async () => {
    const cache = createCache({ stores: stores(), ttl: '1h' });
    await cache.set('k', 'old');
    expect([await cache.expire('k'), await cache.expire('absent')]).toEqual([true, false]);
    expect(await cache.get('k')).toBeUndefined();
    expect(await cache.wrap('k', failing(), { staleIfError: '1m' })).toBe('old');
    expect(await cache.wrap('k', ({ previous }) => `after ${previous}`, {})).toBe('after old');
  });

  it('softTimeout answers stale, and lets the load finish', async () => {
    const cache = await staleCache({ staleIfError: '1h', softTimeout: 100 });
    const { load, resolve } = slowLoader();
    const answer = watch(cache.wrap('k', load));
    await advance(99);
    expect(answer.done).toBe(false);
    await advance(1);
    expect(answer.value).toBe('old');
    resolve('new');
    await settle();
    expect(await cache.get('k')).toBe('new');
  });

  it('timeout aborts, rejects, frees the key and discards the late result', async () => {
    const cache = createCache({ stores: stores() });
    const { load, resolve } = slowLoader();
    const answers = [1, 2].map(() => watch(cache.wrap('k', load, { timeout: 100 })));
    await advance(100);
    expect(answers.map(({ error }) => error.code)).toEqual(['LOAD_TIMEOUT', 'LOAD_TIMEOUT']);
    expect(load.mock.calls[0][0].signal.reason).toBe(answers[0].error);
    resolve('late');
    await settle();
    expect(await cache.get('k')).toBeUndefined();
    expect(await cache.wrap('k', () => 'new')).toBe('new');
    expect(cache.stats().loads).toMatchObject({ count: 2, timeouts: 1, running: 0 });
  });

  it('staleIfError covers a timeout', async () => {
    const cache = await staleCache({ staleIfError: '1h', timeout: 100 });
    const answer = watch(cache.wrap('k', slowLoader().load));
    await advance(100);
    expect(answer.value).toBe('old');
  });

  it("holds a joined caller to its own timeout, and not the others'", async () => {
    const cache = createCache({ stores: stores() });
    const { load, started, resolve } = slowLoader();
    const first = cache.wrap('k', load);
    await started;
    const hasty = watch(cache.wrap('k', load, { timeout: 50 }));
    await advance(50);
    expect(hasty.error).toMatchObject({ code: 'LOAD_TIMEOUT' });
    resolve('v');
    expect(await first).toBe('v');
  });

  it('ousts a load that is older than maxLoadAge', async () => {
    const cache = createCache({ stores: stores() });
    const hung = slowLoader();
    const first = cache.wrap('k', hung.load);
    await advance(59_999, 59_999);
    const joined = cache.wrap('k', () => 'unused');
    await advance(1);
    expect(await cache.wrap('k', () => 'new')).toBe('new');
    hung.resolve('old');
    expect([await first, await joined, await cache.get('k')]).toEqual(['old', 'old', 'new']);
  });

  it("ends only the caller's own wait when its signal aborts", async () => {
    const cache = createCache({ stores: stores() });
    const { load, started, resolve } = slowLoader();
    const controller = new AbortController();
    const warned = vi.fn();
    process.once('warning', warned);
    const leaving = Array.from({ length: 20 }, () =>
      watch(cache.wrap('k', load, { signal: controller.signal })),
    );
    const staying = cache.wrap('k', load);
    await started;
    controller.abort(down);
    await settle();
    expect(leaving.every(({ error }) => error === down)).toBe(true);
    expect(load.mock.calls[0][0].signal.aborted).toBe(false);
    resolve('v');
    expect([await staying, await cache.get('k')]).toEqual(['v', 'v']);
    await expect(cache.wrap('k', load, { signal: controller.signal })).rejects.toBe(down);
    process.off('warning', warned);
    expect(warned).not.toHaveBeenCalled();
  });
});
