import { describe, expect, test, vi } from 'vitest';
import { ArgumentError, createCache, memoryStore } from '../../src/index.js';
import { Keyv } from '../support/keyv.js';
import { circular, coded, record, sorted, twoTiers } from './setup.js';

/** The call must give a promise that rejects, and leave both tiers as they were. */
async function expectRefusal(call, refusal, options = {}) {
  const { cache, fast, slow } = twoTiers(options);
  await cache.set('kept', 1);
  await expect(call(cache)).rejects.toEqual(refusal);
  expect(await sorted(cache.keys())).toEqual(['kept']);
  expect([await fast.get('kept'), await slow.get('kept')]).toEqual([1, 1]);
  expect(await cache.ttl('kept')).toBeUndefined();
}

const pair = (element) => [
  { key: 'first', value: 2 },
  { key: 'kept', value: 2, ...element },
];
const never = () => expect.unreachable('The loader ran');

test.each([
  [{ tll: 5 }, 'INVALID_OPTION', 'Did you mean "ttl"?'],
  [{ store: [] }, 'INVALID_OPTION', 'Did you mean "stores"?'],
  [{ nonblocking: true }, 'INVALID_OPTION', 'Did you mean "nonBlocking"?'],
  [{ forceRefresh: true }, 'INVALID_OPTION', '"forceRefresh"'],
  [{ nonBlocking: 'false' }, 'INVALID_OPTION', 'true or false, not "false"'],
  [{ stores: memoryStore() }, 'INVALID_OPTION', 'an array'],
  [{ stores: [memoryStore] }, 'INVALID_STORE', 'stores[0] is a function'],
  [{ stores: [new Map(), undefined] }, 'INVALID_STORE', 'stores[1]'],
  [{ ttl: Number.NaN }, 'INVALID_DURATION', 'ttl is NaN'],
  [{ refreshThreshold: 'soon' }, 'INVALID_DURATION', '"soon"'],
  [{ tierTtls: [1, 2] }, 'INVALID_OPTION', 'one per tier (1)'],
  [{ cacheId: 5 }, 'INVALID_OPTION', 'cacheId'],
  [{ hotKeys: true }, 'INVALID_OPTION', 'hotKeys'],
  [{ maxKeyLength: 0 }, 'INVALID_OPTION', 'maxKeyLength'],
  [{ leaseTtl: 5 }, 'INVALID_OPTION', '100 ms'],
  [{ bus: true }, 'INVALID_OPTION', 'publish'],
  ['redis://app:secret@127.0.0.1', 'INVALID_OPTION', '"redis://***@127.0.0.1"'],
  [[new Map()], 'INVALID_OPTION', 'an object, not an array'],
])('createCache refuses bad options (%#)', (options, code, text) => {
  expect(() => createCache(options)).toThrow(coded(code, text));
  expect(() => createCache(options)).toThrow(ArgumentError);
});

test('createCache tolerates what NestJS passes on', async () => {
  const cache = createCache({ isGlobal: true, namespace: 'app', max: 1, ttl: undefined });
  await cache.mset(pair());
  expect(await sorted(cache.keys())).toEqual(['first', 'kept']);
});

describe.each([
  [undefined, 'undefined'],
  [null, 'null'],
  [{ id: 1 }, 'an object'],
  [Number.NaN, 'NaN'],
  [Symbol('id'), 'Symbol(id)'],
  ['__tierkeep:tag:t', 'reserved'],
  ['k'.repeat(2 ** 20 + 1), 'maxKeyLength'],
])('a bad key (%#)', (key, text) => {
  const refusal = coded('INVALID_KEY', text);

  test('is refused by every method that takes one', async () => {
    for (const method of ['get', 'getEntry', 'has', 'ttl', 'del', 'take', 'expire', 'increment']) {
      await expectRefusal((cache) => cache[method](key), refusal);
    }
    for (const method of ['set', 'add', 'touch'])
      await expectRefusal((cache) => cache[method](key, 5), refusal);
    await expectRefusal((cache) => cache.wrap(key, never), refusal);
    expect(() => createCache().getSync(key)).toThrow(refusal);
  });

  test('refuses its whole batch', async () => {
    for (const method of ['mget', 'mhas', 'mdel', 'mtake']) {
      await expectRefusal((cache) => cache[method](['kept', key]), refusal);
    }
    await expectRefusal((cache) => cache.mtouch(['kept', key], 5000), refusal);
    for (const method of ['mset', 'madd'])
      await expectRefusal((cache) => cache[method](pair({ key })), refusal);
  });
});

test("wrap's fast path does not give out the cache's own records", async () => {
  for (const stores of [[memoryStore()], [memoryStore(), new Keyv()]]) {
    const cache = createCache({ stores });
    await cache.set('a', 1, { tags: ['t'] });
    await expect(cache.wrap('__tierkeep:tag:t', never)).rejects.toEqual(coded('INVALID_KEY'));
  }
});

test.each([
  [{ ttl: -1 }, 'INVALID_DURATION', 'ttl is -1'],
  [{ ttl: '5 minuets' }, 'INVALID_DURATION', '"5 minuets"'],
  [{ ttl: new Date() }, 'INVALID_DURATION', 'a Date'],
  [{ TTL: 5 }, 'INVALID_OPTION', 'Did you mean "ttl"?'],
  [{ tag: ['t'] }, 'INVALID_OPTION', 'Did you mean "tags"?'],
  [{ tags: 't' }, 'INVALID_OPTION', 'an array of strings'],
  [{ tags: [1] }, 'INVALID_OPTION', 'A tag'],
  [{ tags: Array.from({ length: 1001 }, (_, at) => `t${at}`) }, 'INVALID_OPTION', '1000 tags'],
  [{ jitter: 5000 }, 'INVALID_OPTION', "'5s'"],
  [{ negativeTtl: true }, 'INVALID_DURATION', 'negativeTtl'],
  [{ shouldCache: false }, 'INVALID_OPTION', 'a function'],
  [{ tierTtls: [1, -1] }, 'INVALID_DURATION', 'tierTtls[1]'],
])('every write refuses bad options (%#)', async (options, code, text) => {
  const calls = [
    (cache) => cache.set('kept', 2, options),
    (cache) => cache.add('new', 2, options),
    (cache) => cache.mset(pair(), options),
    (cache) => cache.mset(pair(options)),
    (cache) => cache.madd(pair(options)),
    (cache) => cache.increment('kept', 1, options),
    (cache) => cache.wrap('new', never, options),
    async (cache) => cache.namespace('x', options),
  ];
  for (const call of calls) await expectRefusal(call, coded(code, text));
});

test.each([
  ['set', ['kept', 2, -1], 'INVALID_DURATION'],
  ['set', ['kept', 2, new Date()], 'INVALID_OPTION'],
  ['set', ['kept', 2, Promise.resolve(5)], 'INVALID_OPTION'],
  ['set', ['kept', 2, { ttl: () => Number.NaN }], 'INVALID_DURATION'],
  ['set', ['kept', 2, { shouldCache: async () => true }], 'INVALID_OPTION'],
  ['set', ['kept', 2, { sliding: '1h' }], 'INVALID_OPTION'],
  ['wrap', ['new', never, 5, -1], 'INVALID_DURATION'],
  ['wrap', ['new', () => 1, () => -1], 'INVALID_DURATION'],
  ['wrap', ['new', never, { signal: {} }], 'INVALID_OPTION'],
  ['wrap', ['kept', Promise.resolve(1)], 'INVALID_ARGUMENT'],
  ['mget', ['kept'], 'INVALID_ARGUMENT'],
  ['mdel', ['kept'], 'INVALID_ARGUMENT'],
  ['mset', [{ kept: 2 }], 'INVALID_ARGUMENT'],
  ['mset', [[['kept', 2]]], 'INVALID_OPTION'],
  ['mset', [pair({ nonBlocking: true })], 'INVALID_OPTION'],
  ['del', ['kept', 'other'], 'INVALID_OPTION'],
  ['clear', ['users'], 'INVALID_OPTION'],
  ['touch', ['kept'], 'INVALID_ARGUMENT'],
  ['touch', ['kept', 'never'], 'INVALID_DURATION'],
  ['increment', ['kept', '1'], 'INVALID_ARGUMENT'],
  ['increment', ['kept', Infinity], 'INVALID_ARGUMENT'],
  ['deleteByPrefix', [''], 'INVALID_ARGUMENT'],
  ['deleteByPrefix', [undefined], 'INVALID_ARGUMENT'],
  ['deleteByPattern', [/kept/], 'INVALID_ARGUMENT'],
  ['deleteByPattern', ['*k'.repeat(65)], 'INVALID_ARGUMENT'],
  ['invalidateTags', ['users'], 'INVALID_ARGUMENT'],
])('%s refuses bad arguments (%#)', async (method, args, code) => {
  await expectRefusal((cache) => cache[method](...args), coded(code));
});

describe.each([
  ['a cycle', circular(), 'UNSTORABLE_VALUE'],
  ['a function', () => {}, 'UNSTORABLE_VALUE'],
  ['a long string', 'x'.repeat(101), 'VALUE_TOO_LARGE'],
  ['a large buffer', Buffer.alloc(101), 'VALUE_TOO_LARGE'],
  ['a large object', { text: 'x'.repeat(101) }, 'VALUE_TOO_LARGE'],
])('%s', (_name, value, code) => {
  const limits = { maxValueBytes: 100 };

  test('is written to no tier, nor is the rest of its batch', async () => {
    await expectRefusal((cache) => cache.set('kept', value), coded(code, '"kept"'), limits);
    await expectRefusal((cache) => cache.add('new', value), coded(code), limits);
    await expectRefusal((cache) => cache.mset(pair({ value })), coded(code), limits);
    await expectRefusal((cache) => cache.madd(pair({ value })), coded(code), limits);
  });

  test('is returned by wrap, and reported instead of stored', async () => {
    const { cache } = twoTiers(limits);
    const events = record(cache, 'error');
    expect(await cache.wrap('a', () => value)).toBe(value);
    expect(events).toEqual([['error', { error: coded(code), source: 'load', key: 'a' }]]);
    expect(await cache.has('a')).toBe(false);
  });
});

test('maxValueBytes counts the bytes of a string or buffer in memory too', async () => {
  const cache = createCache({ maxValueBytes: 10 });
  await cache.set('a', 'é'.repeat(5));
  for (const value of ['é'.repeat(6), new ArrayBuffer(11)]) {
    await expect(cache.set('a', value)).rejects.toEqual(coded('VALUE_TOO_LARGE'));
  }
});

test('maxKeyLength can be changed, and counts the namespace', async () => {
  const cache = createCache({ maxKeyLength: 5 });
  expect(await cache.namespace('ab').set('cd', 1)).toBe(1);
  await expect(cache.namespace('ab').set('cde', 1)).rejects.toEqual(coded('INVALID_KEY', '6'));
});

test('unknown events, hooks and namespaces are refused at once', () => {
  const cache = createCache();
  expect(() => cache.on('mis', vi.fn())).toThrow(coded('INVALID_ARGUMENT', '"miss"'));
  expect(() => cache.onHook('beforSet', vi.fn())).toThrow(coded('INVALID_ARGUMENT', '"beforeSet"'));
  expect(() => cache.on('hit')).toThrow(ArgumentError);
  expect(() => cache.onHook('beforeSet', 'log')).toThrow(ArgumentError);
  for (const name of ['', undefined, '__tierkeep'])
    expect(() => cache.namespace(name)).toThrow(ArgumentError);
});

const later = async () => 1;

test.each([
  ['ttl', { ttl: later }],
  ['refreshThreshold', { refreshThreshold: later }],
  ['retry.when', { retry: { when: later } }],
  ['rateLimit.key', { rateLimit: { limiter: { acquire() {} }, key: later } }],
])('an async function is refused for %s, whose result is used at once', (name, options) => {
  expect(() => createCache(options)).toThrow(
    coded('INVALID_OPTION', `${name} must return at once`),
  );
});
