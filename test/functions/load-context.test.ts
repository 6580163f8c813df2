import { expect, it } from 'vitest';
import { loadContext } from '../../src/functions/load-context.js';
import { cached, createCache } from '../../src/index.js';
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
