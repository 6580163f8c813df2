import { expect, it } from 'vitest';
import { cached, cacheOf, createCache } from '../../src/index.js';
import { coded } from './setup.js';

it('caches instance, static and private methods, apart for each instance', async () => {
  const cache = createCache();
  let calls = 0;
  class Counter {
    @cached(cache)
    static async next() {
      return ++calls;
    }
    @cached(cache)
    async next() {
      return ++calls;
    }
    @cached(cache)
    async #next() {
      return ++calls;
    }
    async all() {
      return [await Counter.next(), await this.next(), await this.#next()];
    }
  }
  const [a, b] = [new Counter(), new Counter()];
  expect([await a.all(), await b.all(), await a.all()]).toEqual([
    [1, 2, 3],
    [1, 4, 5],
    [1, 2, 3],
  ]);
  await cacheOf(a, 'next').invalidate();
  await cacheOf(Counter, 'next').invalidate();
  expect(await a.all()).toEqual([6, 7, 3]);
});

it('takes an injected cache, shares by instanceKey, and tags by the instance', async () => {
  const cache = createCache();
  let calls = 0;
  class Users {
    constructor(
      readonly cache,
      readonly tenant,
    ) {}
    @cached((users) => users.cache, {
      name: 'user',
      instanceKey: (users) => users.tenant,
      tags(id) {
        return [`${this.tenant}:${id}`];
      },
    })
    async find(_id) {
      return ++calls;
    }
  }
  const find = (tenant) => new Users(cache, tenant).find(7);
  expect([await find('a'), await find('b'), await find('a')]).toEqual([1, 2, 1]);
  await cache.invalidateTags(['a:7']);
  expect([await find('a'), await find('b')]).toEqual([3, 2]);
});

it('invalidates an override and the method that it calls, under another decorator', async () => {
  const cache = createCache();
  const hide = (inner) =>
    function () {
      return inner.call(this);
    };
  class Base {
    calls = 0;
    @hide
    @cached(cache)
    async next() {
      return ++this.calls;
    }
  }
  class Tens extends Base {
    @hide
    @cached(cache)
    async next() {
      return 10 * (await super.next());
    }
  }
  const tens = new Tens();
  expect([await tens.next(), await tens.next()]).toEqual([10, 10]);
  await cacheOf(tens, 'next').invalidate();
  expect(await tens.next()).toBe(20);
});

it('refuses a getter', () => {
  expect(
    () =>
      class {
        @cached(createCache())
        get total() {
          return 1;
        }
      },
  ).toThrow(coded('INVALID_ARGUMENT', 'a method'));
});
