import { readFileSync } from 'node:fs';
import { createCache } from 'cache-manager';
import fc from 'fast-check';
import { Keyv } from 'keyv';
import { describe, expect, it } from 'vitest';
import { createCodec } from '../../../src/stores/codec/index.js';
import { keyvSerialization } from '../../../src/stores/keyv-face.js';
import { createEntry } from '../../../src/tier/entry.js';
import { Keyv as UsersKeyv } from '../../support/keyv.js';
import { anyValue, classes, exactly, Point, samples } from './samples.js';

const codec = createCodec({ classes });
const unreadable = expect.objectContaining({ code: 'UNREADABLE_ENTRY' });

describe('beside Keyv', () => {
  const { plain } = fc.letrec((tie) => ({
    plain: fc.oneof(
      { maxDepth: 3 },
      fc.constantFrom(null, true, 0, -1.5, 1e21, '', ':', ':base64:aGk=', ':bigint:1', '\ud800'),
      fc.string(),
      fc.uint8Array().map((bytes) => Buffer.from(bytes)),
      fc.array(tie('plain')),
      fc.dictionary(fc.string(), tie('plain'), { noNullPrototype: true }),
    ),
  }));

  it('writes the same bytes for plain values, and reads them', async () => {
    const store = new Map();
    const keyv = new UsersKeyv({ store });
    await fc.assert(
      fc.asyncProperty(plain, fc.constantFrom(0, 60_000), async (value, ttl) => {
        await keyv.set('k', value, ttl);
        const [stored] = store.values();
        // Keyv 6 keeps the text in a record of its own.
        const text = stored.value ?? stored;
        const entry = createEntry(value, JSON.parse(text).expires ?? Infinity);
        expect(codec.encode(entry)).toBe(text);
        expect(codec.decode(text)).toEqual(entry);
      }),
      { seed: 3, numRuns: 500 },
    );
  });

  it.each([
    ['{}', undefined, Infinity],
    ['{"expires":5}', undefined, 5],
    ['{"value":null,"expires":null}', null, Infinity],
    ['{"value":[":bigint:-10"],"other":1}', [-10n], Infinity],
  ])('reads %s', (text, value, expires) => {
    expect(codec.decode(text)).toEqual(createEntry(value, expires));
  });

  it('leaves cache-manager a sensible value', async () => {
    const value = { at: new Date(0), big: 10n, set: new Set([1]), bytes: new Uint8Array([1]) };
    const text = codec.encode(createEntry(value, Infinity, Infinity, { tags: [['a', 'b']] }));
    const cache = createCache({ stores: [new Keyv({ store: new Map([['keyv:k', text]]) })] });
    expect(await cache.get('k')).toEqual({
      at: '1970-01-01T00:00:00.000Z',
      big: '10',
      set: [1],
      bytes: Buffer.from([1]),
    });
  });

  it('gives a Keyv our types, and the earlier of the two times', async () => {
    const serialization = keyvSerialization(codec);
    const keyv = new Keyv(serialization);
    await keyv.set('k', new Point(), 60_000);
    expect(await keyv.get('k')).toStrictEqual(new Point());
    const expiry = (entry) => serialization.deserialize(codec.encode(entry)).expires;
    expect([createEntry(1, 5, 9), createEntry(1, 5, 3)].map(expiry)).toEqual([5, 3]);
    expect(expiry(createEntry(1, Infinity))).toBeUndefined();
  });

  it('adds nothing for extras that are empty', () => {
    expect(codec.encode(createEntry(1, 5, 5, { tags: undefined }))).toBe('{"value":1,"expires":5}');
  });
});

describe('the fixtures of format 1', () => {
  const file = new URL('../../fixtures/formats/entries-v1.json', import.meta.url);
  const { values, entries } = JSON.parse(readFileSync(file, 'utf8'));

  it.each(Object.entries(samples))('reads and writes %s', (name, value) => {
    expect(exactly(codec.decode(values[name]).value)).toBe(exactly(value));
    expect(codec.encode(createEntry(value, Infinity))).toBe(values[name]);
  });

  it.each([
    ['stale window', createEntry('v', 1000, 2000)],
    ['stale for ever', createEntry('v', 1000, Infinity)],
    ['capped', createEntry('v', Infinity, 2000)],
    ['tags', createEntry('v', 1000, 1000, { tags: [[':users', 'token']] })],
    ['sliding', createEntry('v', 1000, 1000, { sliding: { ttl: 500, limit: Infinity } })],
    ['metadata', createEntry(undefined, 1000, 1000, { metadata: { at: new Date(0) } })],
    ['class', createEntry(new Point(), 1000)],
  ])('reads and writes an entry with %s', (name, entry) => {
    expect(codec.decode(entries[name])).toEqual(entry);
    expect(codec.encode(entry)).toBe(entries[name]);
  });
});

describe('damaged entries', () => {
  const noted = (value, types) => `{"value":${value},"tierkeep":{"v":1,"types":${types}}}`;

  it.each([
    '',
    'null',
    '[]',
    '"text"',
    '{"session":1}',
    '{"value":1,"expires":"soon"}',
    '{"value":1,"expires":1e999}',
    '{"value":":bigint:x"}',
    '{"value":1,"tierkeep":1}',
    '{"value":1,"tierkeep":{"v":2}}',
    '{"value":1,"tierkeep":{"v":1,"tags":[["a"]]}}',
    '{"value":1,"tierkeep":{"v":1,"sliding":{}}}',
    noted('1', '"Date"'),
    noted('1', '"constructor"'),
    noted('[1]', '"Map"'),
    noted('":base64:AA=="', '"Float64Array"'),
    noted('[]', '["",{"length":"undefined"}]'),
    noted('[]', '["",{"4000000000":"NaN"}]'),
    noted('{}', '["",{"__proto__":["",{"polluted":"NaN"}]}]'),
    noted('{}', '["",{"constructor":["",{"prototype":["",{"polluted":"NaN"}]}]}]'),
    noted('{}', '["",{"__proto__":"bare"}]'),
  ])('refuses %s', (text) => {
    expect(() => codec.decode(text)).toThrow(unreadable);
    expect('polluted' in {}).toBe(false);
  });

  it('refuses nesting that would overflow the stack', () => {
    expect(() => codec.decode(`{"value":${'['.repeat(1e5)}${']'.repeat(1e5)}}`)).toThrow(
      unreadable,
    );
  });

  it('does not quote the stored text', () => {
    expect(() => codec.decode('secret')).toThrow(/^(?!.*secret).*not JSON/);
  });

  it('reads or refuses arbitrary bytes, edits and notes', () => {
    const bytes = fc.uint8Array().map((array) => Buffer.from(array).toString());
    const edited = fc.tuple(anyValue, fc.nat(), fc.string()).map(([value, place, patch]) => {
      const text = codec.encode(createEntry(value, 5, 9));
      return text.slice(0, place % text.length) + patch + text.slice((place % text.length) + 1);
    });
    const mismatched = fc.tuple(anyValue, anyValue).map((pair) => {
      const [one, other] = pair.map((value) => JSON.parse(codec.encode(createEntry(value, 5))));
      return JSON.stringify({ ...other, value: one.value });
    });
    const shared = () => [Object, Array].map((type) => Reflect.ownKeys(type.prototype));
    const before = shared();
    const seen = new Set();
    fc.assert(
      fc.property(fc.oneof(bytes, edited, mismatched), (text) => {
        try {
          seen.add(typeof codec.decode(text).expires);
        } catch (error) {
          seen.add(error.code);
        }
      }),
      { seed: 4, numRuns: 2000 },
    );
    expect(seen).toEqual(new Set(['number', 'UNREADABLE_ENTRY']));
    expect(shared()).toEqual(before);
  });
});
