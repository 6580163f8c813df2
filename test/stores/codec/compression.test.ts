import { randomBytes } from 'node:crypto';
import { createCache as createCacheManager } from 'cache-manager';
import { Keyv } from 'keyv';
import { describe, expect, it } from 'vitest';
import { compress, isCompressed } from '../../../src/stores/codec/compression.js';
import { createCodec } from '../../../src/stores/codec/index.js';
import { withCompression } from '../../../src/stores/codec/with-compression.js';
import { packText, readText } from '../../../src/stores/text-entries.js';
import { createEntry } from '../../../src/tier/entry.js';

const codec = createCodec({ compress: true });
const rows = (length) => Array.from({ length }, (_, id) => ({ id, name: 'é', at: new Date(id) }));
const store = (value) => codec.encodeCompressed(createEntry(value, Infinity));
const unreadable = (text) => ({ code: 'UNREADABLE_ENTRY', message: expect.stringContaining(text) });

describe('the stored form', () => {
  it.each([50, 5000])('keeps %i rows, with times and tags readable outside', async (length) => {
    const extras = { tags: [['tag', 'token']], metadata: 1n, sliding: undefined };
    const entry = createEntry(rows(length), 5, Infinity, extras);
    const text = await codec.encodeCompressed(entry);
    expect(text.length).toBeLessThan(codec.encode(entry).length / 3);
    expect(JSON.parse(text)).toEqual({
      deflated: expect.any(String),
      bytes: Buffer.byteLength(codec.encode(entry)),
      expires: 5,
      tierkeep: { v: 2, until: null, tags: extras.tags },
    });
    expect(await createCodec().decodeCompressed(`${text}  \n`)).toStrictEqual(entry);
  });

  it('leaves small entries, numbers and what would not shrink as they are', async () => {
    const counter = createEntry(1, 5, 5, { metadata: rows(100) });
    const texts = [
      await store(rows(2)),
      await codec.encodeCompressed(counter),
      await store(randomBytes(5000)),
      await createCodec().encodeCompressed(createEntry(rows(100), 5)),
    ];
    expect(texts.filter(isCompressed)).toEqual([]);
  });

  it('is a miss for cache-manager', async () => {
    const map = new Map([['keyv:k', await store(rows(100))]]);
    const cache = createCacheManager({ stores: [new Keyv({ store: map })] });
    expect(await cache.get('k')).toBeUndefined();
    expect(await cache.wrap('k', () => 'loaded')).toBe('loaded');
  });

  it('is unreadable past maxValueBytes, whatever size it claims', async () => {
    const text = await store('x'.repeat(1e6));
    await expect(codec.decodeCompressed(text, 1000)).rejects.toMatchObject(
      unreadable('maxValueBytes (1000)'),
    );
    for (const claim of [900, 90_000]) {
      const lying = text.replace(/"bytes":\d+/, `"bytes":${claim}`);
      await expect(codec.decodeCompressed(lying)).rejects.toMatchObject(unreadable('larger'));
    }
  });

  it.each([
    (text) => text.slice(0, 40),
    (text) => text.slice(0, 30) + text.slice(34),
    (text) => text.replace('"v":2', '"v":3'),
    (text) => text.replace(/"bytes":\d+/, '"bytes":-1'),
  ])('is unreadable when damaged: %#', async (damage) => {
    const text = damage(await store(rows(100)));
    await expect(codec.decodeCompressed(text)).rejects.toMatchObject(unreadable(''));
  });
});

it('lets the event loop turn for a large value, and for many small ones', async () => {
  for (const sizes of [[1e6], Array(200).fill(2000)]) {
    let turned = false;
    setImmediate(() => {
      turned = true;
    });
    await Promise.all(sizes.map((size) => compress('x'.repeat(size), createEntry('', 5))));
    await Promise.all(sizes.map((size) => compress('x'.repeat(size), createEntry('', 5))));
    expect(turned).toBe(true);
  }
});

it.each([['yes'], [null], [{ minBytes: -1 }], [{ minbytes: 1 }]])('refuses compress: %j', (bad) => {
  expect(() => createCodec({ compress: bad })).toThrow(/compress/);
});

describe('withCompression', () => {
  function tierOn(texts, own, context = {}) {
    const entryOf = (key) => readText(own, texts.get(key), Date.now());
    const perform = ({ type, key, packed }) =>
      type === 'inspect' ? { entry: entryOf(key), version: 'v' } : !!texts.set(key, packed.text);
    const tier = {
      read: async (keys) => keys.map(entryOf),
      apply: async (operations) => operations.map(perform),
    };
    return withCompression(tier, own, context);
  }
  const set = (key, value, expires = Infinity) => ({
    type: 'set',
    key,
    packed: packText(codec, createEntry(value, expires)),
  });

  it('writes in order, and is read by a tier without the option', async () => {
    const texts = new Map();
    const big = rows(2000);
    await tierOn(texts, codec).apply([set('a', big), set('b', big), set('b', 1), set('c', big, 1)]);
    expect([...texts.values()].map(isCompressed)).toEqual([true, false, true]);
    const reader = tierOn(texts, createCodec());
    const values = (await reader.read(['a', 'b', 'c', 'd'])).map((entry) => entry?.value);
    expect(values).toEqual([big, 1, undefined, undefined]);
    expect(await reader.apply([{ type: 'inspect', key: 'a' }])).toEqual([
      { entry: createEntry(big, Infinity), version: 'v' },
    ]);
    expect(await tierOn(texts, codec, { maxValueBytes: 99 }).read(['a', 'b'])).toMatchObject([
      unreadable('maxValueBytes'),
      { value: 1 },
    ]);
  });

  it('shows progress while zlib works, and none after', async () => {
    const tier = tierOn(new Map(), codec);
    const written = tier.apply([set('a', rows(2000))]);
    expect(tier.progress('')).not.toBe(tier.progress(''));
    await written;
    expect(tier.progress('')).toBe(tier.progress(''));
  });
});
