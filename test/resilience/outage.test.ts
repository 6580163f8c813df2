import { describe, expect, it, vi } from 'vitest';
import { memoryStore } from '../../src/index.js';
import { settle } from '../support/async.js';
import { advance, useFakeClock, watch } from '../support/caches.js';
import { gatedStore } from '../support/gated-store.js';
import { Keyv } from '../support/keyv.js';

const createCache = useFakeClock();

function setUp(options = {}) {
  const remote = gatedStore();
  const cache = createCache({ stores: [memoryStore(), remote.keyv], ...options });
  const events = [];
  for (const name of ['tierDown', 'tierUp', 'overflow']) cache.on(name, () => events.push(name));
  const errors = [];
  cache.on('error', ({ error }) => errors.push(error.code));
  const trip = async () => {
    remote.fail();
    for (const key of ['x', 'y', 'z']) await cache.get(key);
  };
  return { remote, cache, events, errors, trip };
}

describe('a silent tier', () => {
  it.each([
    ['get', (cache) => cache.get('k')],
    ['mget', (cache) => cache.mget(Array.from({ length: 2000 }, (_, key) => key))],
    ['wrap', (cache) => cache.wrap('k', () => 1)],
    ['a tagged wrap', (cache) => cache.wrap('k', () => 1, { tags: ['t'] })],
    [
      'a forced, tagged wrap',
      (cache) => cache.wrap('k', () => 1, { tags: ['t'], forceRefresh: true }),
    ],
    ['set', (cache) => cache.set('k', 1)],
    ['a tagged set', (cache) => cache.set('k', 1, { tags: ['t'] })],
    ['mset', (cache) => cache.mset(Array.from({ length: 2000 }, (_, key) => ({ key, value: 1 })))],
    ['touch', (cache) => cache.touch('k', 1000)],
    ['expire', (cache) => cache.expire('k')],
    ['invalidateTags', (cache) => cache.invalidateTags(['t'])],
    [
      'a del behind a set',
      (cache) => Promise.all([cache.set('k', 1), settle().then(() => cache.del('k'))]),
    ],
    ['a clear behind a set', (cache) => Promise.all([cache.set('k', 1), cache.clear()])],
    ['a set behind a clear', (cache) => Promise.all([cache.clear(), cache.set('k', 1)])],
  ])('costs %s one timeout', async (_name, call) => {
    const { remote, cache } = setUp();
    remote.freeze();
    const answer = watch(call(cache));
    await advance(499);
    expect(answer.done).toBe(false);
    await advance(1);
    expect(answer).toMatchObject({ done: true });
    expect(answer.error).toBeUndefined();
  });

  it('costs a read behind a repair one timeout', async () => {
    const { remote, cache } = setUp();
    remote.freeze();
    void cache.del('k');
    await advance(500);
    const answer = watch(cache.wrap('other', () => 1));
    await advance(500);
    expect(answer.value).toBe(1);
  });

  it('costs nothing after three failures, and is back soon after it returns', async () => {
    const { remote, cache, events } = setUp();
    await remote.keyv.set('k', 'remote');
    remote.freeze();
    for (const key of ['a', 'b', 'c']) {
      expect(events).toEqual([]);
      void cache.get(key);
      await advance(500);
    }
    expect(cache.health()).toMatchObject({
      status: 'degraded',
      tiers: [{ state: 'up' }, { state: 'down', error: { code: 'TIER_TIMEOUT' } }],
    });
    expect(await cache.wrap('d', () => 'loaded')).toBe('loaded');
    expect(await cache.set('e', 1)).toBe(1);
    await advance(5000);
    remote.restore();
    await advance(300);
    expect(events).toEqual(['tierDown', 'tierUp']);
    expect([cache.health().status, await cache.get('k')]).toEqual(['up', 'remote']);
  });

  it('is not blamed for a stall of our own event loop', async () => {
    vi.useRealTimers();
    const { remote, cache, errors } = setUp({ storeTimeout: 200 });
    await remote.keyv.set('k', 1);
    const reply = remote.hold('get');
    const answer = cache.get('k');
    await reply.reached;
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 400);
    // Like a socket's data, this is seen only after the timers that are overdue.
    setTimeout(() => setImmediate(reply.open));
    expect([await answer, errors]).toEqual([1, []]);
    vi.useFakeTimers();
  });

  it('uses one timer for a whole batch of keys', async () => {
    const { remote, cache } = setUp();
    remote.freeze();
    const idle = vi.getTimerCount();
    for (let key = 0; key < 100; key++) void cache.wrap(key, () => 1);
    await settle();
    expect(vi.getTimerCount() - idle).toBe(1);
  });

  it('is let go at disconnectTimeout', async () => {
    const { remote, cache } = setUp({ storeTimeout: 0, disconnectTimeout: 1000 });
    remote.freeze();
    const calls = [cache.set('k', 1), cache.get('other'), cache.disconnect()].map(watch);
    await advance(1000);
    expect(calls.map(({ done, error }) => done && !error)).toEqual([true, true, true]);
    expect([cache.disconnect(), cache.health().status]).toEqual([cache.disconnect(), 'closed']);
    expect(vi.getTimerCount()).toBe(0);
  });
});

describe('a failing tier', () => {
  it('never makes a read or a wrap reject', async () => {
    const { remote, cache, errors } = setUp({ strict: true });
    remote.fail();
    const answers = [cache.get('a'), cache.mget(['b']), cache.has('c'), cache.wrap('d', () => 1)];
    expect(await Promise.all(answers)).toEqual([undefined, [undefined], false, 1]);
    expect(errors).toContain('TIER_FAILED');
  });

  it('lets a write resolve with an error event, unless it is strict', async () => {
    const { remote, cache, errors, trip } = setUp();
    remote.fail('set');
    expect([await cache.set('k', 1), errors]).toEqual([1, ['TIER_FAILED']]);
    await expect(cache.set('k', 1, { strict: true })).rejects.toMatchObject({
      code: 'TIER_FAILED',
    });
    await trip();
    expect([await cache.del('k'), errors.at(-1)]).toEqual([true, 'TIER_UNAVAILABLE']);
    await expect(cache.clear({ strict: true })).rejects.toMatchObject({ code: 'TIER_UNAVAILABLE' });
  });

  it('rejects a blocking write with what the store threw, but not a wrap', async () => {
    const keyv = new Keyv();
    const thrown = new Error('thrown');
    keyv.set = () => Promise.reject(thrown);
    const cache = createCache({ stores: [memoryStore(), keyv] });
    await expect(cache.set('a', 1)).rejects.toBe(thrown);
    expect(await cache.set('b', 1, { nonBlocking: true })).toBe(1);
    expect(await cache.wrap('c', () => 1)).toBe(1);
  });

  it('refuses add, take and increment rather than guess', async () => {
    const { cache, trip } = setUp();
    await trip();
    for (const call of [cache.add('k', 1), cache.take('k'), cache.increment('k')].map(watch)) {
      await settle();
      expect(call.error).toMatchObject({ code: 'TIER_UNAVAILABLE' });
    }
  });

  it('makes ready() reject with the cause', async () => {
    const { remote, cache } = setUp();
    await cache.ready();
    remote.fail();
    await expect(cache.ready()).rejects.toThrow(/get failed/);
  });
});

describe('repairs', () => {
  it.each([
    ['del', (cache) => cache.del('k')],
    ['set', (cache) => cache.set('k', 'new')],
    ['clear', (cache) => cache.clear()],
    ['expire', (cache) => cache.expire('k')],
    ['invalidateTags', (cache) => cache.invalidateTags(['t'])],
    ['forceRefresh', (cache) => cache.wrap('k', () => 'new', { forceRefresh: true })],
  ])('applies a missed %s before the tier is used again', async (_name, write) => {
    const { remote, cache, trip } = setUp();
    await cache.set('k', 'old', { tags: ['t'] });
    await trip();
    await write(cache);
    expect(cache.health().tiers[1].pendingRepairs).toBe(1);
    remote.restore();
    await advance(250);
    expect(cache.health().tiers[1]).toMatchObject({ state: 'up', pendingRepairs: 0 });
    expect(await createCache({ stores: [remote.keyv] }).get('k')).toBeUndefined();
  });

  it('repairs at the next read of any key, with the breaker still closed', async () => {
    const { remote, cache } = setUp();
    await remote.keyv.set('k', 'old');
    remote.fail('delete');
    await cache.del('k');
    remote.restore();
    remote.calls.length = 0;
    await cache.get('other');
    expect(remote.calls.toSorted()).toEqual(['delete k', 'get other']);
  });

  it('repairs in the background when nobody reads', async () => {
    const { remote, cache } = setUp();
    await remote.keyv.set('k', 'old');
    remote.fail('delete');
    await cache.del('k');
    remote.restore();
    await advance(250);
    expect(remote.peek('k')).toBeUndefined();
  });

  it('keeps one repair per key, and drops it for a later write that lands', async () => {
    const { remote, cache } = setUp();
    remote.fail('set');
    await cache.set('k', 1);
    await cache.set('k', 2);
    expect(cache.health().tiers[1].pendingRepairs).toBe(1);
    remote.restore();
    await cache.set('k', 3);
    await advance(1000);
    expect(remote.peek('k')).toBe(3);
  });

  it('stays out of a tier that answers reads but takes no deletes', async () => {
    const { remote, cache } = setUp();
    await remote.keyv.set('k', 'old');
    remote.fail('set', 'delete');
    await cache.del('k');
    await advance(3000);
    expect([await cache.get('k'), cache.health().status]).toEqual([undefined, 'degraded']);
  });

  it('keeps using a tier that chokes on one key', async () => {
    const keyv = new Keyv();
    await keyv.set('bad', 'old');
    await keyv.set('good', 1);
    const remove = keyv.delete.bind(keyv);
    keyv.delete = (key) => (key === 'bad' ? Promise.reject(new Error('no')) : remove(key));
    const cache = createCache({ stores: [keyv] });
    await expect(cache.del('bad')).rejects.toThrow('no');
    await advance(10_000, 250);
    expect(await cache.mget(['bad', 'good'])).toEqual([undefined, 1]);
    expect(cache.health()).toMatchObject({ status: 'up', tiers: [{ pendingRepairs: 1 }] });
  });

  it.each([
    ['set', 'set', (cache) => cache.set('k', 'new'), 'new'],
    ['set', 'del', (cache) => cache.del('k'), undefined],
    ['set', 'clear', (cache) => cache.clear(), undefined],
    ['delete', 'set', (cache) => cache.set('k', 'new'), 'new'],
  ])('does not let a late %s undo a later %s', async (method, _later, write, after) => {
    const remote = gatedStore();
    const cache = createCache({ stores: [remote.keyv] });
    const request = remote.hold(method);
    void (method === 'set' ? cache.set('k', 'abandoned') : cache.del('k'));
    await advance(500);
    await write(cache);
    expect(await cache.get('k')).toBe(after);
    request.open();
    expect(await cache.get('k')).toBe(after);
    await advance(1000);
    expect([await cache.get('k'), remote.peek('k')]).toEqual([after, after]);
  });
});

describe('overflow', () => {
  const overflow = async (cache) => {
    for (const key of ['a', 'b', 'c', 'k']) await cache.del(key).catch(() => {});
  };

  it('clears a tier that missed too many writes', async () => {
    const keyv = new Keyv();
    await keyv.set('k', 'old');
    const broken = vi.spyOn(keyv, 'delete').mockRejectedValue(new Error('down'));
    const cache = createCache({ stores: [keyv], maxRepairs: 2 });
    const overflowed = vi.fn();
    cache.on('overflow', overflowed);
    await overflow(cache);
    expect(overflowed).toHaveBeenCalledExactlyOnceWith({
      store: 'primary',
      tier: 0,
      queue: 'repairs',
    });
    broken.mockRestore();
    await advance(500);
    expect([cache.health().status, await keyv.get('k')]).toEqual(['up', undefined]);
  });

  it('reads only newer entries from a tier that it may not clear, until clear() is called', async () => {
    const { remote, cache, trip } = setUp({ maxRepairs: 2 });
    await remote.keyv.set('a', 'old');
    await trip();
    await overflow(cache);
    remote.restore();
    await advance(2000);
    expect([await cache.get('a'), remote.peek('a')]).toEqual([undefined, 'old']);
    expect(cache.health().tiers[1].error).toMatchObject({ code: 'TIER_OVERFLOW' });
    await cache.set('newer', 1);
    await cache.stores[0].clear();
    expect(await cache.get('newer')).toBe(1);
    await cache.clear();
    await advance(250);
    expect([cache.health().status, remote.peek('a')]).toEqual(['up', undefined]);
  });

  it('makes non-blocking callers wait past the backlog, and loses no write', async () => {
    const { remote, cache, events } = setUp({ nonBlocking: true, maxPendingWrites: 2 });
    remote.freeze();
    const calls = ['a', 'b', 'c', 'd'].map((key) => watch(cache.set(key, 'new')));
    await settle();
    expect(calls.map(({ done }) => done)).toEqual([true, true, false, false]);
    remote.restore();
    await cache.flush();
    expect(['a', 'b', 'c', 'd'].map(remote.peek)).toEqual(['new', 'new', 'new', 'new']);
    expect(events).toEqual(['overflow']);
  });
});
