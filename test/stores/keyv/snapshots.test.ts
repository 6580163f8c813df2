// What a store gets is the value as it was at the call, however late the write is sent.
import { KeyvGzip } from '@keyv/compress-gzip';
import { createKeyv } from '@keyv/redis';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { createCache, memoryStore } from '../../../src/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';
import { deferred } from '../../support/async.js';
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
        const value = { id: 1, roles: ['reader'] };
        await write(cache, value);
        value.viewer = 'ada';
        value.roles.push('admin');
        await cache.flush();
        const other = open([setUp(usersKeyv(redis.url))]);
        expect(await other.get('k')).toEqual({ id: 1, roles: ['reader'] });
      }
    });
  });

  it.each([
    ['@keyv/redis', () => createKeyv(redis.url)],
    ['redisStore', () => redisStore(redis.url, { namespace: 'own' })],
  ])('is read as it was while its write to %s is on its way', async (_name, make) => {
    const cache = open([memoryStore({ max: 1 }), make()]);
    const value = { id: 1 };
    await cache.set('k', value);
    await cache.set('evicts', 1);
    value.viewer = 'ada';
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
