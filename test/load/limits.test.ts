// `timeout` and `maxLoadAge` hold for all of the user's code in a flight, and not just its loader.
import { describe, expect, it, vi } from 'vitest';
import { settle } from '../support/async.js';
import { advance, slowLoader, watch } from '../support/caches.js';
import { useFakeFleet } from '../support/fake-fleet.js';

const fleet = useFakeFleet();
const never = () => new Promise(() => {});
const hangsOnce = () => vi.fn(async () => true).mockImplementationOnce(never);

describe('a validate that never settles', () => {
  async function open(options) {
    await fleet.join().set('k', 'stored');
    return fleet.join({ validate: hangsOnce(), ...options });
  }

  it('fails its callers at the timeout, and no later call', async () => {
    const cache = await open({ timeout: 200, maxLoadAge: 300 });
    const calls = [1, 2].map(() => watch(cache.wrap('k', () => 'loaded')));
    await advance(175);
    expect(calls[0].done).toBe(false);
    await advance(25);
    expect(calls.map(({ error }) => error.code)).toEqual(['LOAD_TIMEOUT', 'LOAD_TIMEOUT']);
    expect(await cache.wrap('k', () => 'loaded')).toBe('stored');
  });

  it('is no longer joined after maxLoadAge', async () => {
    const cache = await open({ maxLoadAge: 300 });
    void cache.wrap('k', () => 'loaded');
    await advance(300);
    expect(await cache.wrap('k', () => 'loaded')).toBe('stored');
  });

  it("holds a caller who joins only for that caller's own timeout", async () => {
    const cache = await open();
    void cache.wrap('k', () => 'loaded');
    await advance(50);
    const joined = watch(cache.wrap('k', () => 'loaded', { timeout: 100 }));
    await advance(100);
    expect(joined.error.code).toBe('LOAD_TIMEOUT');
  });
});

it('gives the loader its whole timeout after a slow validate', async () => {
  await fleet.join().set('k', 'old shape');
  const after = (ms, value) => () => new Promise((resolve) => setTimeout(resolve, ms, value));
  const cache = fleet.join({
    validate: vi.fn(() => false).mockImplementationOnce(after(150, false)),
  });
  const call = watch(cache.wrap('k', after(150, 'new'), { timeout: 200 }));
  await advance(350);
  expect(call.value).toBe('new');
});

it('does not copy to memory what a validate passes after its timeout', async () => {
  await fleet.join().set('k', 'old');
  const verdict = slowLoader();
  const cache = fleet.join({ validate: verdict.load, timeout: 100 });
  watch(cache.wrap('k', () => 'loaded'));
  await advance(100);
  await cache.del('k');
  verdict.resolve(true);
  await settle();
  expect(cache.getSync('k')).toBeUndefined();
});

it.each(['beforeLoad', 'aroundLoad', 'afterLoad'])('times out a %s hook', async (name) => {
  const cache = fleet.join({ timeout: 200 }).onHook(name, never);
  const call = watch(cache.wrap('k', () => 'v'));
  await advance(200);
  expect(call.error.code).toBe('LOAD_TIMEOUT');
});

it.each([
  ['beforeSet', undefined, ['timeout']],
  ['afterSet', 'v', []],
])(
  'answers with the loaded value when a %s hook outlasts the timeout',
  async (name, stored, reasons) => {
    const cache = fleet.join({ timeout: 200 }).onHook(name, never);
    const seen = { reasons: [], errors: [] };
    cache.on('notStored', ({ reason }) => seen.reasons.push(reason));
    cache.on('error', ({ error }) => seen.errors.push(error.code));
    const call = watch(cache.wrap('k', () => 'v'));
    await advance(200);
    expect([call.value, fleet.stored('k')]).toEqual(['v', stored]);
    expect(seen).toEqual({ reasons, errors: ['LOAD_TIMEOUT'] });
  },
);

describe('a loader that never settles', () => {
  /** Starts a load and leaves it, so that only the cache holds its loader. */
  async function abandon(cache, options) {
    const controller = new AbortController();
    const aborted = [];
    const loader = ({ signal }) => {
      signal.addEventListener('abort', () => aborted.push(signal.reason.message));
      return never();
    };
    cache.wrap('k', loader, { ...options, signal: controller.signal }).catch(() => {});
    await settle();
    controller.abort('gone');
    return { aborted, loader: new WeakRef(loader) };
  }

  it.each([{}, { tags: ['t'] }, { concurrency: 1 }])(
    'is freed at maxLoadAge once its callers have aborted, with %o',
    async (options) => {
      const cache = fleet.join({ maxLoadAge: 300 });
      const { aborted, loader } = await abandon(cache, options);
      await advance(275);
      expect(aborted).toEqual([]);
      await advance(25);
      expect(aborted).toEqual([expect.stringContaining('raise maxLoadAge')]);
      await advance(1000);
      globalThis.gc();
      expect([fleet.server.leases.size, loader.deref()]).toEqual([0, undefined]);
    },
  );

  it('goes on past maxLoadAge for a caller who still waits', async () => {
    const cache = fleet.join({ maxLoadAge: 300 });
    const loader = slowLoader();
    const controller = new AbortController();
    watch(cache.wrap('k', loader.load, { signal: controller.signal }));
    await settle();
    controller.abort();
    const joined = watch(cache.wrap('k', () => 'other'));
    await advance(1000);
    loader.resolve('v');
    await settle();
    expect([joined.value, fleet.stored('k')]).toEqual(['v', 'v']);
  });

  it('is given up in a refresh only once the old value is no longer served', async () => {
    const cache = fleet.join({ ttl: 2000, refreshThreshold: 2000, maxLoadAge: 300 });
    const loaders = { slow: slowLoader(), hung: slowLoader() };
    for (const key of ['slow', 'hung']) await cache.set(key, 'old');
    await advance(25);
    for (const key of ['slow', 'hung']) await cache.wrap(key, loaders[key].load, {});
    await advance(1000);
    loaders.slow.resolve('new');
    const [[{ signal }]] = loaders.hung.load.mock.calls;
    await settle();
    expect([fleet.stored('slow'), signal.aborted]).toEqual(['new', false]);
    await advance(1000);
    expect(signal.aborted).toBe(true);
  });
});

it('holds a caller who joins during a beforeSet hook only for its own timeout', async () => {
  const cache = fleet.join().onHook('beforeSet', never);
  void cache.wrap('k', () => 'v');
  await advance(50);
  const joined = watch(cache.wrap('k', () => 'other', { timeout: 100 }));
  await advance(100);
  expect(joined.value).toBe('v');
});

describe('a load that is stopped by disconnect', () => {
  async function refreshing(loader) {
    const cache = fleet.join({ ttl: 2000, refreshThreshold: 2000, timeout: 60_000 });
    await cache.set('k', 'old');
    await advance(25);
    if (loader === undefined) cache.onHook('beforeSet', never);
    await cache.wrap('k', loader ?? (() => 'new'));
    await settle();
    return cache;
  }

  it('cannot be joined from the event that says so', async () => {
    const cache = fleet.join();
    const controller = new AbortController();
    watch(cache.wrap('k', never, { signal: controller.signal }));
    await settle();
    controller.abort();
    const calls = [];
    cache.once('notStored', () => calls.push(watch(cache.wrap('k', () => 'again'))));
    await cache.disconnect();
    await settle();
    expect(calls.map(({ value }) => value)).toEqual(['again']);
  });

  it.each([
    ['loader', never],
    ['hook', undefined],
  ])('leaves no timer for its %s', async (_name, loader) => {
    await (await refreshing(loader)).disconnect();
    await advance(1000);
    expect(vi.getTimerCount()).toBe(0);
  });
});
