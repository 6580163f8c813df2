import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { MemoryCache } from '../../../src/stores/memory/index.js';
import { settle } from '../../support/async.js';

const coded = (code) => expect.objectContaining({ code });

beforeEach(() => vi.useFakeTimers({ now: 0 }));
afterEach(() => vi.useRealTimers());

describe('entries', () => {
  it('tells a stored undefined from a miss', () => {
    const cache = new MemoryCache();
    cache.set(7, undefined);
    expect([cache.has('7'), cache.has('8'), cache.get(7)]).toEqual([true, false, undefined]);
    expect([cache.delete(7), cache.delete(7)]).toEqual([true, false]);
  });

  it('takes a TTL and metadata', () => {
    const cache = new MemoryCache({ ttl: '1s' });
    cache.set('default', 1);
    cache.set('own', 2, { ttl: '5s', metadata: { etag: 'a' } });
    cache.set('lasting', 3, 0);
    vi.setSystemTime(1000);
    expect(cache.keys().sort()).toEqual(['lasting', 'own']);
    expect(cache.getEntry('own')).toEqual({ value: 2, ttl: 4000, metadata: { etag: 'a' } });
    expect(cache.getEntry('default')).toBeUndefined();
  });

  it('counts only live entries', () => {
    const cache = new MemoryCache({ sweepInterval: 0 });
    for (let at = 1; at <= 5000; at++) cache.set(at, 'v', at);
    vi.setSystemTime(3000);
    expect(cache.size).toBe(2000);
    expect(cache.bytes).toBeGreaterThan(2000 * 140);
    vi.setSystemTime(5000);
    expect([cache.bytes, cache.size]).toEqual([0, 0]);
  });

  it('does not count has as a use', () => {
    const cache = new MemoryCache({ max: 2 });
    cache.set('a', 1);
    cache.set('b', 2);
    cache.has('a');
    cache.set('c', 3);
    expect(cache.keys().sort()).toEqual(['b', 'c']);
  });

  it('deletes by prefix, by pattern and altogether', () => {
    const cache = new MemoryCache();
    for (const key of ['a*1', 'ab', 'u:1:name', 'u:2:name', 'u:2:age']) cache.set(key, 1);
    expect([cache.deleteByPrefix('a*'), cache.deleteByPattern('u:*:name')]).toEqual([1, 2]);
    expect(cache.keys().sort()).toEqual(['ab', 'u:2:age']);
    cache.clear();
    expect(cache.size).toBe(0);
  });

  it('refuses bad input and keeps the old value', () => {
    const cache = new MemoryCache();
    cache.set('k', 'old');
    expect(() => cache.set({}, 1)).toThrow(coded('INVALID_KEY'));
    expect(() => cache.set('k', 1, -1)).toThrow(coded('INVALID_DURATION'));
    expect(() => cache.set('k', 1, { tll: 1 })).toThrow(coded('INVALID_OPTION'));
    expect(() => cache.deleteByPrefix(undefined)).toThrow(coded('INVALID_ARGUMENT'));
    expect(() => new MemoryCache({ onSet: 1 })).toThrow(coded('INVALID_OPTION'));
    expect(cache.get('k')).toBe('old');
  });
});

describe('callbacks', () => {
  it('hears of sets, evictions and expiries', () => {
    const heard = [];
    const hear = (name) => (key, value) => heard.push(`${name} ${key} ${value}`);
    const callbacks = { onSet: hear('set'), onEvict: hear('evict'), onExpire: hear('expire') };
    const cache = new MemoryCache({ max: 1, ...callbacks });
    cache.set('a', 1);
    cache.set('b', 2, 10);
    vi.advanceTimersByTime(30_000);
    expect(heard).toEqual(['set a 1', 'evict a 1', 'set b 2', 'expire b 2']);
  });

  it('sends throws and rejections to onError', async () => {
    const errors = [];
    const cache = new MemoryCache({
      max: 1,
      onSet: () => Promise.reject('rejected'),
      onEvict() {
        throw 'thrown';
      },
      onError: (error) => errors.push(error),
    });
    expect([cache.set('a', 1), cache.set('b', 2)]).toEqual([true, true]);
    await settle();
    expect(errors.sort()).toEqual(['rejected', 'rejected', 'thrown']);
  });

  it('lets a callback use the cache', () => {
    const sizes = [];
    const cache = new MemoryCache({
      max: 2,
      onEvict: (key) => key === 'a' && cache.set('saved', 1, 10),
      onExpire: () => sizes.push(cache.size),
    });
    for (const key of ['a', 'b', 'c']) cache.set(key, 1, 10);
    expect(cache.keys().sort()).toEqual(['c', 'saved']);
    vi.setSystemTime(10);
    expect([cache.size, sizes]).toEqual([0, [1, 0]]);
  });
});

describe('memoize', () => {
  it('runs once for equal arguments until the TTL ends, and keeps this', () => {
    const fn = vi.fn(function (this, _) {
      return this.answer;
    });
    const owner = { answer: undefined, run: new MemoryCache().memoize(fn, { ttl: 10 }) };
    owner.run({ a: 1, b: 2 });
    owner.answer = 42;
    expect(owner.run({ b: 2, a: 1 })).toBeUndefined();
    vi.setSystemTime(10);
    expect([owner.run({ a: 1, b: 2 }), fn.mock.calls.length]).toEqual([42, 2]);
  });

  it('keeps functions apart, and forgets one call or all', () => {
    const cache = new MemoryCache();
    const double = cache.memoize((n) => n * 2);
    const triple = cache.memoize((n) => n * 3);
    expect([double(1), double(2), double(3), triple(1)]).toEqual([2, 4, 6, 3]);
    expect([double.invalidate(1), double.clear(), cache.size]).toEqual([true, 2, 1]);
  });

  it('leaves out what the key option does', () => {
    const cache = new MemoryCache();
    const read = cache.memoize((_, token) => token, { name: 'user', key: (id) => id });
    expect([read(1, 'a'), read(1, () => {}), cache.keys()]).toEqual(['a', 'a', ['user:1']]);
  });

  it('caches neither a throw nor a promise', () => {
    const cache = new MemoryCache();
    expect(() => cache.memoize(JSON.parse)('{')).toThrow(SyntaxError);
    expect(cache.memoize(() => Promise.reject(new Error('no')))).toThrow(/returned a promise/);
    expect(cache.size).toBe(0);
  });
});
