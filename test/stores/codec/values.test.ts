import { runInNewContext } from 'node:vm';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { createCodec } from '../../../src/stores/codec/index.js';
import { createEntry } from '../../../src/tier/entry.js';
import { anyValue, classes, exactly, Money, Point, samples } from './samples.js';

const codec = createCodec({ classes });
const encode = (value) => codec.encode(createEntry(value, Infinity));
const roundTrip = (value) => codec.decode(encode(value)).value;
const refusal = (text) =>
  expect.objectContaining({ code: 'UNSTORABLE_VALUE', message: expect.stringContaining(text) });

describe('types', () => {
  it.each(Object.entries(samples))('keeps %s as a value, a part and metadata', (_, value) => {
    expect(exactly(roundTrip(value))).toBe(exactly(value));
    expect(exactly(roundTrip({ in: [value] }))).toBe(exactly({ in: [value] }));
    const { extras } = codec.decode(codec.encode(createEntry(1, 5, 5, { metadata: value })));
    expect(exactly(extras?.metadata)).toBe(exactly(value));
  });

  it('keeps arbitrary values, and leaves them as they were', () => {
    fc.assert(
      fc.property(anyValue, (value) => {
        const before = exactly(value);
        expect(exactly(roundTrip(value))).toBe(before);
        expect(exactly(value)).toBe(before);
      }),
      { seed: 1, numRuns: 1500 },
    );
  });

  it('keeps the types of values from another realm', () => {
    const value = runInNewContext('({ at: new Date(0), list: [new Map([[1, 2]])] })');
    expect(roundTrip(value)).toStrictEqual({ at: new Date(0), list: [new Map([[1, 2]])] });
  });

  it('gives a typed array a buffer of its own', () => {
    expect(roundTrip(new Uint8Array(3)).buffer.byteLength).toBe(3);
  });

  it('repeats a shared part, and reads a hole as undefined', () => {
    const part = { a: 1 };
    expect(roundTrip([part, part, new Array(1)])).toStrictEqual([part, part, [undefined]]);
  });
});

describe('classes', () => {
  it('revives those that are registered', () => {
    const { point, price } = roundTrip({ point: new Point(), price: new Money(5n) });
    expect(point).toStrictEqual(new Point());
    expect(price).toBeInstanceOf(Money);
    expect(price.cents).toBe(5n);
  });

  it('revives a class whose data is another class', () => {
    class Box {
      constructor(readonly inner) {}
    }
    const box = { class: Box, name: 'box', encode: (b) => b.inner, decode: (i) => new Box(i) };
    const own = createCodec({ classes: [Point, box] });
    for (const value of [new Box(new Box(new Point())), new Box(undefined)]) {
      expect(own.decode(own.encode(createEntry({ value }, 1))).value).toStrictEqual({ value });
    }
  });

  it('stores any other as its toJSON, or else as its own fields', () => {
    class Sub extends Point {
      method = () => 1;
    }
    expect(roundTrip(new Sub())).toStrictEqual({ x: 1, seen: new Date(0) });
    expect(roundTrip(new URL('http://localhost/a'))).toBe('http://localhost/a');
    expect(roundTrip({ toJSON: () => ':text' })).toBe(':text');
  });

  it('cannot read a class that this process has not registered', () => {
    expect(() => createCodec().decode(encode(new Point()))).toThrow(/"Point" is not in `classes`/);
  });

  it.each([
    [{ clases: [] }],
    [{ classes: Point }],
    [{ classes: [Point, Point] }],
    [{ classes: [() => {}] }],
    [{ classes: [null] }],
    [{ classes: [class extends Map {}] }],
    [{ classes: [{ class: Point, name: 'point' }] }],
  ])('refuses the options %o', (options) => {
    expect(() => createCodec(options)).toThrow(expect.objectContaining({ code: 'INVALID_OPTION' }));
  });
});

describe('values that cannot be stored', () => {
  const cycle = { child: {} };
  cycle.child.parent = cycle;

  it.each([
    [{ a: [1, () => {}] }, 'value.a[1] cannot be stored: it is a function'],
    [{ 'a b': Symbol('s') }, 'value["a b"] cannot be stored: it is a symbol'],
    [cycle, 'value.child.parent cannot be stored: it closes a cycle'],
    [{ row: Promise.resolve() }, 'value.row cannot be stored: its type is Promise'],
    [new WeakMap(), 'WeakMap'],
    [[1].values(), 'Array Iterator'],
    [Object(1), 'Number'],
  ])('names the part to blame: %#', (value, text) => {
    expect(() => encode(value)).toThrow(refusal(text));
  });

  it('names metadata', () => {
    const entry = createEntry(1, 5, 5, { metadata: { f() {} } });
    expect(() => codec.encode(entry)).toThrow(refusal('metadata.f'));
  });

  it('passes on what a getter threw', () => {
    const cause = new Error('no');
    const value = {
      get field() {
        throw cause;
      },
    };
    expect(() => encode(value)).toThrow(
      expect.objectContaining({ code: 'UNSTORABLE_VALUE', cause }),
    );
  });

  it('takes 500 levels and no more', () => {
    const nest = (depth) => Array.from({ length: depth }).reduce((inner) => [inner], 1n);
    expect(roundTrip(nest(500))).toEqual(nest(500));
    expect(() => encode(nest(501))).toThrow(refusal('500 levels'));
  });

  it('stops at shared parts that would fill the memory', () => {
    const doubled = (leaf) => Array.from({ length: 60 }).reduce((half) => [half, half], leaf);
    expect(() => encode(doubled(1))).toThrow(refusal('5000000 parts'));
    expect(() => encode(doubled('x'.repeat(1e6)))).toThrow(refusal('characters'));
    expect(() => encode(new Array(2 ** 31))).toThrow(refusal('5000000 parts'));
    expect(() => encode(new (class extends Array {})(2 ** 31))).toThrow(refusal('5000000 parts'));
  });

  it('refuses an arbitrary value that holds a function or a symbol', () => {
    const bad = fc.constantFrom(() => {}, Symbol('s'));
    fc.assert(
      fc.property(anyValue, bad, (good, part) => {
        expect(() => encode([good, new Map([[good, part]])])).toThrow(refusal('value[1][0][1]'));
      }),
      { seed: 2, numRuns: 200 },
    );
  });
});
