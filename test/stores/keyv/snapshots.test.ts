// What a store gets is the value as it was at the call, however late the write is sent.
import { randomUUID } from 'node:crypto';
import v8 from 'node:v8';
import { KeyvGzip } from '@keyv/compress-gzip';
import { createKeyv } from '@keyv/redis';
import { Keyv as Keyv5 } from 'keyv';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { createCache, memoryStore } from '../../../src/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';
import { deferred, settle } from '../../support/async.js';
import { Keyv, keyvMajor, createKeyv as usersKeyv } from '../../support/keyv.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';

const hook = (keyv, name, handler) =>
  keyvMajor === 6 ? keyv.onHook(name, handler) : keyv.hooks.addHandler(name, handler);

function withSerializer(keyv, stringify, parse) {
  const own =
    keyvMajor === 6
      ? { serialization: { stringify, parse } }
      : { serialize: stringify, deserialize: parse };
  return Object.assign(keyv, own);
}

const SET_UPS = [
  ['as it comes', (keyv) => keyv],
  [
    'with a hook',
    (keyv) => {
      hook(keyv, 'preSet', () => {});
      return keyv;
    },
  ],
  [
    'with a set method that takes its time',
    (keyv) => {
      const set = keyv.set.bind(keyv);
      return Object.assign(keyv, { set: (...given) => settle().then(() => set(...given)) });
    },
  ],
  ['with a serializer of its own', (keyv) => withSerializer(keyv, JSON.stringify, JSON.parse)],
  [
    'with an async serializer',
    (keyv) =>
      withSerializer(
        keyv,
        async (data) => JSON.stringify(data),
        async (text) => JSON.parse(text),
      ),
  ],
  ...(keyvMajor === 5
    ? [['with gzip', (keyv) => Object.assign(keyv, { compression: new KeyvGzip() })]]
    : []),
];

const WRITES = [
  ['wrap', (cache, value) => cache.wrap('k', () => value)],
  ['set', (cache, value) => cache.set('k', value)],
  ['a tagged set', (cache, value) => cache.set('k', value, { tags: ['t'] })],
  ['mset', (cache, value) => cache.mset(['j', 'k'].map((key) => ({ key, value })))],
  [
    'a set behind another',
    (cache, value) => Promise.all([cache.set('k', 'earlier'), cache.set('k', value)]),
  ],
];

describeWith('redis-server', 'a value that is changed after a non-blocking write', () => {
  let redis;
  beforeAll(async () => {
    redis = await startRedis();
  });
  afterAll(() => redis.stop());

  function open(stores) {
    const cache = createCache({ stores, nonBlocking: true });
    onTestFinished(() => cache.disconnect());
    return cache;
  }

  describe.each(SET_UPS)('on @keyv/redis %s', (_, setUp) => {
    it.each(WRITES)('is stored as it was by %s', async (_name, write) => {
      for (const first of [new Keyv(), memoryStore()]) {
        await redis.command('FLUSHALL');
        const cache = open([first, setUp(usersKeyv(redis.url))]);
        const value = { id: 1, roles: ['reader'], since: new Date(0) };
        await write(cache, value);
        value.viewer = 'ada';
        value.roles.push('admin');
        await cache.flush();
        const other = open([setUp(usersKeyv(redis.url))]);
        expect(await other.get('k')).toEqual({
          id: 1,
          roles: ['reader'],
          since: '1970-01-01T00:00:00.000Z',
        });
      }
    });
  });

  it.each([
    ['@keyv/redis', () => createKeyv(redis.url)],
    ['a Keyv with a hook', () => SET_UPS[1][1](usersKeyv(redis.url))],
    ['redisStore', () => redisStore(redis.url, { namespace: 'own' })],
  ])('is read as it was while its write to %s is on its way', async (_name, make) => {
    const cache = open([memoryStore({ max: 1 }), make()]);
    const value = { id: 1 };
    await cache.set('k', value);
    await cache.set('evicts', 1);
    value.viewer = 'ada';
    (await cache.get('k')).viewer = 'bob';
    expect(await cache.get('k')).toEqual({ id: 1 });
  });
});

it('is kept as it was behind a slow write, with what JSON alone would lose', async () => {
  const rows = new Map();
  const gate = deferred();
  const store = {
    get: async (key) => rows.get(key),
    set: (key, row) => gate.promise.then(() => void rows.set(key, row)),
    delete: async (key) => rows.delete(key),
    clear: async () => rows.clear(),
  };
  const keyv = new Keyv({ store });
  hook(keyv, 'preSet', () => {});
  const cache = createCache({ stores: [memoryStore(), keyv], nonBlocking: true });
  const value = { photo: Buffer.from('hi') };
  await cache.set('k', 'earlier');
  await cache.set('k', value);
  value.photo.fill(0);
  gate.resolve();
  await cache.flush();
  expect(await keyv.get('k')).toEqual({ photo: Buffer.from('hi') });
});

it("shows a Keyv's hooks an unchanged value with its own types", async () => {
  const keyv = new Keyv();
  const seen = [];
  hook(keyv, 'preSet', ({ value }) => seen.push(value));
  const value = { at: new Date(0) };
  await createCache({ stores: [keyv] }).set('k', value);
  expect(seen).toStrictEqual([value]);
});

describe("the user's code in a Keyv", () => {
  class User {
    name = 'ada';
    password = 'secret';
  }
  class Account {
    #id = 7;
    plan = 'free';
    toJSON() {
      return { id: this.#id, plan: this.plan };
    }
  }

  /** Its rows differ each time, as those of a cipher with a random IV do. */
  const salted = (keyv, stringify = JSON.stringify) =>
    withSerializer(
      keyv,
      (data) => randomUUID() + stringify(data),
      (text) => JSON.parse(text.slice(36)),
    );

  it('gets the types of a value in a hook, and serializes what the hook leaves, once', async () => {
    const stringify = vi.fn(JSON.stringify);
    const keyv = salted(new Keyv(), stringify);
    hook(keyv, 'preSet', (data) => {
      if (data.value instanceof User) data.value = { name: data.value.name };
    });
    await createCache({ stores: [keyv] }).set('k', new User());
    expect(await keyv.get('k')).toEqual({ name: 'ada' });
    expect(stringify).toHaveBeenCalledOnce();
  });

  it('gets a value that cannot be copied as it is, or as it was if it has changed', async () => {
    const keyv = new Keyv();
    const seen = [];
    hook(keyv, 'preSet', ({ value }) => seen.push(value));
    const cache = createCache({ stores: [memoryStore(), keyv], nonBlocking: true });
    const account = new Account();
    const writes = [cache.set('k', 'earlier'), cache.set('k', account)];
    account.plan = 'paid';
    await Promise.all([...writes, cache.flush()]);
    expect(await keyv.get('k')).toEqual({ id: 7, plan: 'free' });
    await cache.set('k', account, { nonBlocking: false });
    expect(seen.at(-1)).toBe(account);
  });

  // Keyv 6 serializes before it compresses.
  it('gets the types of a value in a compression adapter', async () => {
    const compression = {
      compress: async (value) => v8.serialize(value).toString('base64'),
      decompress: async (text) => v8.deserialize(Buffer.from(text, 'base64')),
    };
    const cache = createCache({ stores: [Object.assign(new Keyv5(), { compression })] });
    const value = { at: new Date(0), byId: new Map([[1, 2]]), ratio: Number.NaN };
    await cache.set('k', value);
    expect(await cache.get('k')).toEqual(value);
  });

  it('is heeded in a hook that is added in the same millisecond as a write', async () => {
    vi.useFakeTimers({ toFake: ['Date'] });
    onTestFinished(() => vi.useRealTimers());
    const keyv = new Keyv();
    const cache = createCache({ stores: [keyv] });
    await cache.set('k', { id: 1 });
    hook(keyv, 'preSet', ({ value }) => delete value.password);
    await cache.set('k', { id: 2, password: 'secret' });
    expect(await cache.get('k')).toEqual({ id: 2 });
  });

  it("gets the value, and may replace it, in a patch of Keyv's prototype", async () => {
    const { set } = Keyv.prototype;
    const spy = vi.spyOn(Keyv.prototype, 'set').mockImplementation(function (key, value, ttl) {
      return set.call(this, key, { ...value, traced: true }, ttl);
    });
    onTestFinished(() => spy.mockRestore());
    const cache = createCache({ stores: [new Keyv()] });
    await cache.set('k', { id: 1 });
    expect(await cache.get('k')).toEqual({ id: 1, traced: true });
  });

  it('does not count against maxValueBytes with what a serializer adds', async () => {
    const cache = createCache({ stores: [salted(new Keyv())], maxValueBytes: 20 });
    await cache.set('k', { id: 1 });
    await expect(cache.set('k', { id: 1234 })).rejects.toMatchObject({ code: 'VALUE_TOO_LARGE' });
  });
});
