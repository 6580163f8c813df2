import { expect, it } from 'vitest';
import { cached, createCache, loadContext } from '../../src/index.js';
import { settle } from '../support/async.js';
import { coded } from './setup.js';

it('gives each call of a memoized function the context of its own load', async () => {
  const describeLoad = async (_id) => {
    await settle();
    const { key, previous } = loadContext();
    return `${key} after ${previous}`;
  };
  const get = createCache().memoize(describeLoad, { name: 'row', context: true });
  expect(await Promise.all([get(1), get(2)])).toEqual([
    'row:1 after undefined',
    'row:2 after undefined',
  ]);
});

it('gives it to a @cached method', async () => {
  class Users {
    @cached(createCache(), { context: true })
    async find() {
      return loadContext().signal;
    }
  }
  expect(await new Users().find()).toBeInstanceOf(AbortSignal);
});

it("keeps an outer function's context from an inner one that did not ask for its own", async () => {
  const cache = createCache();
  const inner = cache.memoize(() => loadContext().key, { name: 'inner' });
  const outer = cache.memoize(() => inner(), { name: 'outer', context: true });
  await expect(outer()).rejects.toEqual(coded('INVALID_OPTION', 'context: true'));
  expect(loadContext).toThrow(coded('INVALID_OPTION', 'outside a load'));
});

it("lets the function set its result's TTL, tags and metadata, or skip storing it", async () => {
  const cache = createCache();
  const load = async (id) => {
    const context = loadContext();
    if (id === 0) context.skip();
    context.setTtl('1m');
    context.setMetadata({ etag: 'v1' });
    await context.addTags(['author']);
    return id;
  };
  await Promise.all([0, 1].map((id) => cache.memoize(load, { name: 'post', context: true })(id)));
  const entry = await cache.getEntry('post:1');
  expect(entry).toMatchObject({ tags: ['author'], metadata: { etag: 'v1' } });
  expect(Math.ceil(((await cache.ttl('post:1')) - Date.now()) / 60_000)).toBe(1);
  expect(await cache.has('post:0')).toBe(false);
});
