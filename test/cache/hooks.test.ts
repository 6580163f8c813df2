import { describe, expect, test, vi } from 'vitest';
import { createCache } from '../../src/index.js';
import { deferred, settle } from '../support/async.js';
import { advance, coded, record, STACKS, START, sorted, useFakeClock } from './setup.js';

useFakeClock();

const OPERATIONS = ['Get', 'GetMany', 'Set', 'SetMany', 'Delete', 'DeleteMany', 'Clear', 'Load'];
const NAMES = OPERATIONS.flatMap((name) => [`before${name}`, `after${name}`]);
const item = (key, value = 1) => ({ key, value });

/** Each call, on a cache that holds `a`, with the hooks that it runs. */
const CALLS = [
  ['get', ['a'], 'beforeGet afterGet'],
  ['get', ['new'], 'beforeGet afterGet'],
  ['getEntry', ['a'], 'beforeGet afterGet'],
  ['mget', [['a']], 'beforeGetMany beforeGet afterGet afterGetMany'],
  ['has', ['a'], 'beforeGet'],
  ['mhas', [['a']], 'beforeGet'],
  ['ttl', ['a'], 'beforeGet'],
  ['touch', ['a', 5], 'beforeGet'],
  ['mtouch', [['a'], 5], 'beforeGet'],
  ['wrap', ['a', () => 2], 'beforeGet afterGet'],
  ['wrap', ['new', () => 2], 'beforeGet beforeLoad afterLoad beforeSet afterSet'],
  ['set', ['a', 2], 'beforeSet afterSet'],
  ['mset', [[item('a', 2)]], 'beforeSetMany beforeSet afterSet afterSetMany'],
  ['add', ['new', 2], 'beforeSet afterSet'],
  ['add', ['a', 2], 'beforeSet'],
  ['madd', [[item('new')]], 'beforeSetMany beforeSet afterSet afterSetMany'],
  ['increment', ['a'], 'beforeSet afterSet'],
  ['del', ['a'], 'beforeDelete afterDelete'],
  ['mdel', [['a']], 'beforeDeleteMany beforeDelete afterDelete afterDeleteMany'],
  ['take', ['a'], 'beforeDelete afterGet afterDelete'],
  ['mtake', [['a']], 'beforeDeleteMany beforeDelete afterGet afterDelete afterDeleteMany'],
  ['expire', ['a'], 'beforeDelete afterDelete'],
  ['clear', [], 'beforeClear afterClear'],
  ['deleteByPrefix', ['a'], 'beforeClear afterClear'],
  ['deleteByPattern', ['*'], 'beforeClear afterClear'],
].map(([method, args, hooks]) => ({ method, args, hooks: hooks.split(' ') }));

async function holdingA(stores) {
  const cache = createCache({ stores: stores() });
  await cache.set('a', 1);
  return cache;
}

describe.each([STACKS[0], STACKS[3]])('on %s', (_name, stores) => {
  describe.each(CALLS)('$method of $args.0', ({ method, args, hooks }) => {
    test('runs its hooks in order, and each also when it is the only one', async () => {
      for (const names of [NAMES, ...hooks.map((name) => [name])]) {
        const [cache, ran] = [await holdingA(stores), []];
        for (const name of names) cache.onHook(name, () => settle().then(() => ran.push(name)));
        await cache[method](...args);
        expect(ran).toEqual(hooks.filter((name) => names.includes(name)));
      }
    });

    test('is refused by a before hook that throws, and not by an after hook', async () => {
      for (const name of hooks) {
        const [cache, error] = [await holdingA(stores), new Error('refused')];
        const errors = record(cache, 'error');
        cache.onHook(name, () => Promise.reject(error));
        const [{ reason }] = await Promise.allSettled([cache[method](...args)]);
        const refuses = name.startsWith('before');
        // wrap still has a value to give when only the storing is refused.
        const rejects = refuses && !(method === 'wrap' && name === 'beforeSet');
        expect(reason).toBe(rejects ? error : undefined);
        expect(errors).toMatchObject(rejects ? [] : [['error', { error }]]);
        if (!refuses) continue;
        advance(10);
        for (const store of cache.stores) {
          expect([await store.get('a'), await store.get('new')]).toEqual([1, undefined]);
        }
      }
    });
  });

  test('hooks that map keys and values hold for every method', async () => {
    const cache = createCache({ stores: stores() });
    for (const name of ['beforeGet', 'beforeSet', 'beforeDelete']) {
      cache.onHook(name, (context) => Object.assign(context, { key: `v2:${context.key}` }));
    }
    cache.onHook('beforeSet', (context) => Object.assign(context, { value: [context.value] }));
    cache.onHook('afterGet', (context) => Object.assign(context, { value: context.value?.[0] }));

    expect(await cache.set('a', 'A')).toBe('A');
    await cache.mset([item('b', 'B')]);
    await cache.add('c', 'C');
    expect([await cache.wrap('d', () => 'D'), await cache.wrap('d', () => '?')]).toEqual([
      'D',
      'D',
    ]);
    expect(await cache.increment('n', 2)).toBe(2);
    expect(await sorted(cache.keys())).toEqual(['v2:a', 'v2:b', 'v2:c', 'v2:d', 'v2:n']);
    expect(await cache.stores[0].get('v2:d')).toEqual(['D']);
    expect(await cache.mget(['a', 'b', 'c', 'd'])).toEqual(['A', 'B', 'C', 'D']);
    expect(await cache.wrap('a', () => '?', { raw: true })).toEqual({ value: 'A' });
    expect([await cache.touch('a', 50), await cache.ttl('a')]).toEqual([true, START + 50]);
    expect(await cache.take('a')).toBe('A');
    await Promise.all([cache.del('b'), cache.mdel(['c', 'n']), cache.expire('d')]);
    expect(await sorted(cache.keys())).toEqual([]);
  });

  test('a slow hook does not let a write undo a later one', async () => {
    const [cache, gate] = [createCache({ stores: stores() }), deferred()];
    cache.onHook('beforeSet', ({ value }) => value === 'old' && gate.promise);
    const slow = ['a', 'b', 'c:1'].map((key) => cache.set(key, 'old'));
    slow.push(cache.wrap('d', () => 'old'));
    await settle();
    await Promise.all([cache.set('a', 'new'), cache.mdel(['b', 'd']), cache.deleteByPrefix('c')]);
    gate.resolve();
    await Promise.all(slow);
    expect(await cache.mget(['a', 'b', 'c:1', 'd'])).toEqual([
      'new',
      undefined,
      undefined,
      undefined,
    ]);
  });
});

test.each(['beforeSet', 'afterLoad'])('%s can change the TTL of a load', async (name) => {
  const cache = createCache({ ttl: 100 });
  cache.onHook(name, (context) => Object.assign(context, { ttl: `${context.ttl / 10}s` }));
  await cache.wrap('a', () => 1);
  expect(await cache.ttl('a')).toBe(START + 10_000);
});

test('load hooks run once for joined callers, and afterLoad changes what all get', async () => {
  const [cache, before] = [createCache(), vi.fn()];
  cache.onHook('beforeLoad', before).onHook('afterLoad', (context) => context.value++);
  expect(await Promise.all([1, 2].map(() => cache.wrap('a', () => 1)))).toEqual([2, 2]);
  expect([before.mock.calls, await cache.get('a')]).toEqual([[[{ key: 'a' }]], 2]);
});

test('aroundLoad hooks nest, and must proceed', async () => {
  const [cache, steps] = [createCache(), []];
  for (const name of ['outer', 'inner']) {
    cache.onHook('aroundLoad', async ({ proceed }) => {
      steps.push(name);
      steps.push(`${name} got ${await proceed()}`);
    });
  }
  await cache.wrap('a', () => 1);
  expect(steps).toEqual(['outer', 'inner', 'inner got 1', 'outer got 1']);
  cache.onHook('aroundLoad', () => {});
  await expect(cache.wrap('b', () => 1)).rejects.toEqual(coded('INVALID_ARGUMENT', 'proceed'));
});

test('shouldCache judges the value of the caller, not what a hook makes of it', async () => {
  const cache = createCache({ shouldCache: (value) => value.ok });
  cache.onHook('beforeSet', (context) => Object.assign(context, { value: 'sealed' }));
  await cache.set('a', { ok: true });
  await cache.wrap('b', () => ({ ok: true }));
  await cache.set('c', undefined);
  expect(await cache.mget(['a', 'b', 'c'])).toEqual(['sealed', 'sealed', undefined]);
});

test('items keep their own options when a batch hook reorders, cuts and copies them', async () => {
  const cache = createCache();
  cache.onHook('beforeSetMany', (context) => {
    context.items = context.items
      .slice(1)
      .map((each) => ({ ...each }))
      .reverse();
    context.items.push(item('added'), item('more'));
  });
  await cache.mset(['a', 'b', 'c'].map((key) => ({ ...item(key), tags: [key] })));
  const entries = await Promise.all(['a', 'b', 'c', 'added'].map(cache.getEntry));
  expect(entries.map((entry) => entry?.tags)).toEqual([undefined, ['b'], ['c'], []]);
});

test('a later write wins over a batch that its hook has reordered', async () => {
  const [cache, gate] = [createCache(), deferred()];
  cache.onHook('beforeSetMany', ({ items }) => gate.promise.then(() => items.reverse()));
  const batch = cache.mset([item('a'), item('b')]);
  await cache.del('a');
  gate.resolve();
  await batch;
  expect(await cache.mget(['a', 'b'])).toEqual([undefined, 1]);
});

test('events tell what the hooks made of a write', async () => {
  const cache = createCache();
  cache.onHook('beforeSet', (context) => Object.assign(context, item('b', 2)));
  cache.onHook('beforeDelete', (context) => Object.assign(context, { key: 'b' }));
  const events = record(cache, 'set', 'mset', 'del');
  await cache.set('a', 1);
  await cache.mset([item('a')]);
  await cache.del('a');
  expect(events.map(([, payload]) => payload)).toEqual([
    { key: 'b', value: 2, store: 'primary' },
    { key: 'b', value: 2 },
    { list: [{ key: 'b', value: 2 }] },
    { key: 'b' },
  ]);
});

test.each([
  ['beforeSet', { key: undefined }, 'set', ['a', 2], 'INVALID_KEY'],
  ['beforeSet', { ttl: -1 }, 'set', ['a', 2], 'INVALID_DURATION'],
  ['beforeGet', { key: {} }, 'get', ['a'], 'INVALID_KEY'],
  ['beforeGetMany', { keys: 'a' }, 'mget', [['a']], 'INVALID_ARGUMENT'],
  ['beforeSetMany', { items: [null] }, 'mset', [[item('a', 2)]], 'INVALID_ARGUMENT'],
  ['beforeDeleteMany', { keys: ['a', null] }, 'mdel', [['a']], 'INVALID_KEY'],
])('what %s sets is checked: %j', async (name, change, method, args, code) => {
  const cache = await holdingA(() => []);
  cache.onHook(name, (context) => Object.assign(context, change));
  await expect(cache[method](...args)).rejects.toEqual(coded(code));
  expect(cache.getSync('a')).toBe(1);
});

test('hooks see full keys, run in the order added, and can be removed', async () => {
  const [cache, seen] = [createCache(), []];
  const [first, second] = ['first', 'second'].map(
    (name) => (context) => seen.push([name, context]),
  );
  cache.onHook('beforeDelete', first).onHook('beforeDelete', second).onHook('beforeClear', first);
  await cache.namespace('x').del('a');
  cache.offHook('beforeDelete', first).offHook('afterGet', first);
  await cache.del('b');
  await cache.namespace('x').clear();
  expect(seen).toEqual([
    ['first', { key: 'x:a' }],
    ['second', { key: 'x:a' }],
    ['second', { key: 'b' }],
    ['first', { pattern: 'x:*' }],
  ]);
});
