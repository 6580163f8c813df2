import { afterEach, describe, expect, it, vi } from 'vitest';
import { cacheOf, createCache } from '../../src/index.js';
import { settle } from '../support/async.js';
import { Keyv } from '../support/keyv.js';
import { coded, held } from './setup.js';

afterEach(() => void vi.useRealTimers());

/** Each call that reaches the function gives the next number. */
function counter(options = {}, cache = createCache()) {
  let calls = 0;
  return cache.memoize((..._args: unknown[]) => ++calls, { name: 'count', ...options });
}

describe('results', () => {
  it('are loaded once for concurrent and later calls, and counted', async () => {
    const cache = createCache();
    const next = counter({}, cache);
    expect(await Promise.all([next('a'), next('a'), next('b')])).toEqual([1, 1, 2]);
    expect(await next('a')).toBe(1);
    expect(cache.stats()).toMatchObject({ hits: 1, coalesced: 1, loads: { count: 2 } });
  });

  it('come from a function with the name, the length and only the arguments of the original', async () => {
    const sum = (a, b, ...rest) => [a + b, rest];
    const memoized = createCache().memoize(sum, { name: 'x' });
    expect([memoized.name, memoized.length]).toEqual(['sum', 2]);
    expect(await memoized(1, 2)).toEqual([3, []]);
  });

  it.each([0, false, '', null])('include %j', async (value) => {
    const fn = vi.fn(() => value);
    const memoized = createCache().memoize(fn, { name: 'x' });
    expect([await memoized(), await memoized()]).toEqual([value, value]);
    expect(fn).toHaveBeenCalledOnce();
  });

  it('include undefined only with negativeTtl', async () => {
    for (const [negativeTtl, calls] of [
      [undefined, 2],
      ['1m', 1],
    ]) {
      const fn = vi.fn();
      const memoized = createCache().memoize(fn, { name: 'x', negativeTtl });
      await memoized();
      await memoized();
      expect(fn).toHaveBeenCalledTimes(calls);
    }
  });

  it('do not include a failure', async () => {
    const fn = vi.fn(() => 'ok').mockImplementationOnce(() => JSON.parse('{'));
    const memoized = createCache().memoize(fn, { name: 'x' });
    await expect(memoized()).rejects.toThrow(SyntaxError);
    expect(await memoized()).toBe('ok');
  });

  it('expire, and are refreshed ahead of that', async () => {
    vi.useFakeTimers({ toFake: ['Date'] });
    const next = counter({ refreshThreshold: 200 }, createCache({ ttl: 1000 }));
    await next();
    vi.setSystemTime(Date.now() + 900);
    expect(await next()).toBe(1);
    await settle();
    expect(await next()).toBe(2);
    vi.setSystemTime(Date.now() + 1000);
    expect(await next()).toBe(3);
  });

  it('are raw when asked, on a hit too', async () => {
    const next = counter({ raw: true });
    expect([await next(), await next()]).toEqual([{ value: 1 }, { value: 1 }]);
  });

  it('pass through hooks, on a hit too', async () => {
    const cache = createCache();
    const next = counter({}, cache.namespace('shop'));
    await next(7);
    const keys = [];
    cache.onHook('beforeGet', ({ key }) => void keys.push(key));
    expect(await next(7)).toBe(1);
    expect(keys).toEqual(['shop:count:7']);
  });
});

describe('keys', () => {
  it('tell apart arguments that print alike', async () => {
    const next = counter();
    const date = new Date(0);
    const calls = [
      ...[[1], ['1'], [1n], [[1]], [new Set([1])], [new Map([[1, 1]])], [{ 1: 1 }]],
      ...[['a', 'b'], ['a,b'], [date], [date.toISOString()], [], [undefined], [null]],
    ];
    const results = await Promise.all(calls.map((args) => next(...args)));
    expect(new Set(results).size).toBe(calls.length);
  });

  it('ignore property order, and are the same for another cache on the store', async () => {
    const stores = [new Keyv()];
    await counter({}, createCache({ stores })).prime('stored', { a: 1, b: 2 }, 'x'.repeat(50_000));
    const other = counter({}, createCache({ stores }));
    expect(await other({ b: 2, a: 1 }, 'x'.repeat(50_000))).toBe('stored');
  });

  it('are refused for an argument with hidden state, unless `key` leaves it out', async () => {
    const session = new (class Session {})();
    await expect(counter()(1, session)).rejects.toEqual(coded('INVALID_ARGUMENT', '`key`'));
    const next = counter({ key: (id) => id });
    expect([await next(1, session), await next(1, 'token'), await next('1')]).toEqual([1, 1, 2]);
  });

  it('never get the result for an object that the caller changed after the call', async () => {
    const page = createCache().memoize((query) => `page ${query.page}`, { name: 'page' });
    const query = { page: 1 };
    const first = page(query);
    query.page = 2;
    await expect(first).rejects.toEqual(coded('INVALID_ARGUMENT', 'Pass a copy'));
    expect(await page({ page: 1 })).toBe('page 1');
  });

  it('hold through a retry of a function that changes its own argument', async () => {
    const fn = (list) => (list.push(0) === 1 ? Promise.reject(new Error('once')) : 'ok');
    const memoized = createCache().memoize(fn, { name: 'x', retry: { delay: 1 } });
    expect(await memoized([])).toBe('ok');
  });
});

describe('this', () => {
  function times(factor) {
    return this.base * factor;
  }
  const pairOf = (options) => {
    const memoized = createCache().memoize(times, { name: 'times', ...options });
    return [2, 3].map((base) => ({ base, times: memoized }));
  };

  it('is passed on, also by refresh', async () => {
    const [two] = pairOf({});
    expect(await two.times(5)).toBe(10);
    two.base = 4;
    expect(await two.times.refresh(5)).toBe(20);
    expect(await two.times(5)).toBe(20);
  });

  it('may not be a second object while the key leaves it out', async () => {
    const [two, three] = pairOf({ key: (factor) => factor });
    await two.times(5);
    await expect(three.times(5)).rejects.toEqual(coded('INVALID_ARGUMENT', 'instanceKey'));
  });

  it.each([
    ['instanceKey', { instanceKey: (self) => self.base }],
    ['a key function that reads it', { key: times }],
  ])('is in the key with %s', async (_name, options) => {
    const [two, three] = pairOf(options);
    await cacheOf(two, 'times').prime('primed', 5);
    expect([await two.times(5), await three.times(5)]).toEqual(['primed', 15]);
  });

  it('is no concern of an arrow function', async () => {
    const owner = {
      base: 2,
      make(cache) {
        return cache.memoize(async (factor) => this.base * factor, { name: 'x' });
      },
    };
    const memoized = owner.make(createCache());
    expect([await memoized.call({}, 5), await memoized.call({}, 5)]).toEqual([10, 10]);
  });
});

describe('controls', () => {
  it('invalidate, refresh and prime one call, and work when destructured', async () => {
    const next = counter();
    const { invalidate, refresh, prime } = next;
    await Promise.all([next('a'), next('b')]);
    await invalidate('a');
    expect(await next('a')).toBe(3);
    expect([await refresh('a'), await next('a')]).toEqual([4, 4]);
    await prime(99, 'a');
    expect([await next('a'), await next('b')]).toEqual([99, 2]);
  });

  it('clear one function, whatever the names of the others', async () => {
    const cache = createCache();
    const all = ['a*', 'ab', 'a*:b'].map((name) => counter({ name }, cache));
    await Promise.all(all.map((next) => next()));
    await all[0].clear();
    expect(await Promise.all(all.map((next) => next()))).toEqual([2, 1, 1]);
  });

  it.each(['invalidate', 'clear'])('%s wins over a running call (G1)', async (control) => {
    const { fn, calls } = held();
    const memoized = createCache().memoize(fn, { name: 'x' });
    const early = memoized(1);
    await settle();
    await memoized[control](1);
    const late = memoized(1);
    await settle();
    calls[1].resolve('new');
    await late;
    calls[0].resolve('old');
    expect([await early, await late, await memoized(1)]).toEqual(['old', 'new', 'new']);
  });

  it('tag loaded and primed results by their arguments, beside the tags of the namespace', async () => {
    const cache = createCache();
    const next = counter({ tags: (id) => [`id:${id}`] }, cache.namespace('n', { tags: ['all'] }));
    await Promise.all([next(1), next(2), next.prime(0, 3)]);
    await cache.invalidateTags(['id:1', 'id:3']);
    expect([await next(1), await next(2), await next(3)]).toEqual([3, 2, 4]);
    await cache.invalidateTags(['all']);
    expect(await next(2)).toBe(5);
  });
});

describe('bad input', () => {
  it.each([
    [undefined, 'INVALID_OPTION', 'must be an object'],
    [{}, 'INVALID_OPTION', 'The name of memoize'],
    [{ name: 'x', tll: 5 }, 'INVALID_OPTION', '"ttl"'],
    [{ name: 'x', ttl: 'soon' }, 'INVALID_DURATION', 'soon'],
    [{ name: 'x', key: 'id' }, 'INVALID_OPTION', 'key must be a function'],
    [{ name: 'x', tags: 'users' }, 'INVALID_OPTION', 'an array'],
  ])('refuses the options %j at once', (options, code, text) => {
    expect(() => createCache().memoize(() => 1, options)).toThrow(coded(code, text));
  });

  it('refuses what is not a function', () => {
    expect(() => createCache().memoize(7, { name: 'x' })).toThrow(coded('INVALID_ARGUMENT', '7'));
  });

  it('rejects a call whose tags function returns no array', async () => {
    await expect(counter({ tags: () => 'a' })()).rejects.toEqual(coded('INVALID_OPTION', 'tags'));
  });
});
