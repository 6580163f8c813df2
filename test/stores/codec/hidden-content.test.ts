import { createSecretKey } from 'node:crypto';
import { Readable } from 'node:stream';
import { runInNewContext } from 'node:vm';
import { describe, expect, it } from 'vitest';
import { createCodec } from '../../../src/stores/codec/index.js';
import { clone } from '../../../src/stores/memory/clone.js';
import { createEntry } from '../../../src/tier/entry.js';
import { Money } from './samples.js';

const codec = createCodec();
const throughCodec = (value) => codec.decode(codec.encode(createEntry(value, 1))).value;
const refusal = expect.objectContaining({ code: 'UNSTORABLE_VALUE' });

const secrets = new WeakMap();
class Vault {
  constructor() {
    secrets.set(this, 1);
  }
}

describe.each([
  ['the codec', throughCodec],
  ['clone', clone],
])('%s', (_name, copy) => {
  it('keeps an error with its class, stack, cause and fields', () => {
    const cause = new AggregateError([new RangeError('inner')], 'several');
    const error = Object.assign(new TypeError(':no', { cause }), { at: new Date(0) });
    const { error: kept } = copy({ error });
    expect(kept).toStrictEqual(error);
    expect([kept.stack, Object.keys(kept)]).toEqual([error.stack, ['at']]);
    expect(kept.cause.errors).toStrictEqual([new RangeError('inner')]);
  });

  it('keeps the name and message of any other error', () => {
    class Gone extends Error {
      override name = 'Gone';
    }
    const foreign = runInNewContext('new SyntaxError("no")');
    for (const error of [new Gone('no'), new DOMException('no', 'AbortError'), foreign]) {
      expect(copy(error)).toMatchObject({ name: error.name, message: 'no' });
    }
  });

  it('keeps Headers and URLSearchParams', () => {
    const pairs = [
      ['a', ':1'],
      ['set-cookie', 'x'],
      ['set-cookie', 'y'],
    ];
    for (const Type of [Headers, URLSearchParams]) {
      const original = new Type(pairs);
      const [kept] = copy([original]);
      original.delete('a');
      expect(kept).toBeInstanceOf(Type);
      expect([...kept]).toEqual(pairs);
    }
  });

  it.each([
    ['Response', () => new Response('body')],
    ['Request', () => new Request('http://localhost/')],
    ['FormData', () => new FormData()],
    ['ReadableStream', () => new ReadableStream()],
    ['Readable', () => Readable.from(['a'])],
    ['AbortController', () => new AbortController()],
    ['Intl.NumberFormat', () => new Intl.NumberFormat()],
    ['KeyObject', () => createSecretKey(Buffer.from('k'))],
    ['private fields', () => new Money(1n)],
    ['a WeakMap of instances', () => new Vault()],
  ])('refuses %s', (_what, make) => {
    expect(() => copy({ part: make() })).toThrow(refusal);
  });

  it('keeps an instance that is only empty', () => {
    class Filter {
      matches() {}
    }
    expect(copy([new Filter(), runInNewContext('({})')])).toEqual([{}, {}]);
  });
});

it('refuses a Blob in the codec, and shares it in a clone, since it cannot change', async () => {
  const blob = new Blob(['text']);
  expect(() => throughCodec(blob)).toThrow(/its type is Blob/);
  expect(await clone({ blob }).blob.text()).toBe('text');
});

it('refuses to empty a class that is listed without an encode', () => {
  const own = createCodec({ classes: [Money] });
  expect(() => own.encode(createEntry(new Money(1n), 1))).toThrow(refusal);
});
