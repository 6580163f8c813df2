import { runInNewContext } from 'node:vm';
import fc from 'fast-check';
import { expect, it, vi } from 'vitest';
import { argumentKey } from '../../src/support/argument-key.js';
import { anyValue, exactly, Money, Point } from '../stores/codec/samples.js';

const keyOf = (...args) => argumentKey(args);

it('writes the same keys in every process and release', () => {
  expect(keyOf(42)).toBe('42');
  expect(keyOf('a b', 1n, null)).toBe('"a\\u0020b",1n,null');
  expect(keyOf({ b: [new Date(5)], a: new Map([[1, new Set([true])]]) })).toBe(
    '{"a"=Map(1=Set(true)),"b"=[Date(5)]}',
  );
  expect(keyOf('x'.repeat(200))).toBe('#nZYT_LWEsgshEt6MHCBfA16nfDnCjVGyeUnnzFACnXs');
});

it('ignores property order, sharing, realm and a missing prototype', () => {
  const part = { x: 1 };
  const key = keyOf({ a: part, b: [part] });
  expect(keyOf({ b: [{ x: 1 }], a: { x: 1 } })).toBe(key);
  expect(keyOf(runInNewContext('({ b: [{ x: 1 }], a: { __proto__: null, x: 1 } })'))).toBe(key);
});

it('tells apart calls that look alike', () => {
  const calls = [
    ...[1, '1', 1n, [1], 0, -0, Number.NaN, null, 'null', undefined, '', '()', [], {}],
    ...['a,b', 'a","b', ['a', 'b'], '\ud800', '\ud801', '\\ud800', '\ufffd', [undefined]],
    ...[new Date(0), new Date(0).toISOString(), new Date(Number.NaN), /a/, /a/g, '/a/'],
    ...[new Set(), new Map(), new Set([1, 2]), new Set([2, 1]), new Map([[1, 2]]), { 1: 2 }],
    ...[Buffer.of(1), Uint8Array.of(1), Int8Array.of(1), Uint8Array.of(1).buffer, Buffer.of(2)],
    ...[new URL('a:1'), new URL('a:2'), 'a:1', new URLSearchParams('a=1'), { a: undefined }],
    ...['x'.repeat(200), 'x'.repeat(201), keyOf('x'.repeat(200))],
  ].map((argument) => [argument]);
  calls.push([], ['a', 'b'], [1, undefined]);
  expect(new Set(calls.map(argumentKey)).size).toBe(calls.length);
});

it('gives arbitrary arguments short printable keys that do not collide', () => {
  const owners = new Map();
  fc.assert(
    fc.property(fc.array(anyValue, { maxLength: 2 }), (args) => {
      const key = argumentKey(args);
      // A copy has ordinary prototypes, as the key takes them to be.
      const content = exactly(structuredClone(args));
      expect(key).toMatch(/^[!-~]{1,128}$/);
      expect(owners.get(key) ?? content).toBe(content);
      owners.set(key, content);
    }),
    { seed: 1, numRuns: 2000 },
  );
});

it('does not expand shared parts', () => {
  const doubled = (leaf) => Array.from({ length: 100 }).reduce((half) => [half, half], leaf);
  expect(keyOf(doubled(1))).not.toBe(keyOf(doubled(2)));
});

const cycle = [];
cycle.push({ cycle });

it.each([
  ['a function', { f() {} }],
  ['a symbol', Symbol('s')],
  ['a cycle', cycle],
  ['private fields', new Money(1n)],
  ['an instance', new Point()],
  ['a promise', Promise.resolve()],
  ['inherited fields', Object.create({ a: 1 })],
  ['a subclass', new (class Scores extends Map {})()],
  ['a Date with fields', Object.assign(new Date(0), { zone: 'UTC' })],
  ['a symbol key', { [Symbol('or')]: 1 }],
  ['a hidden property', Object.defineProperty({}, 'a', { value: 1 })],
  ['holes', new Array(2 ** 31)],
  ['an array with fields', Object.assign([1], { total: 9 })],
  ['runaway depth', Array.from({ length: 10_000 }).reduce((inner) => [inner], 1)],
])('refuses %s and points to the key option', (_, argument) => {
  expect(() => keyOf(1, argument)).toThrow(
    expect.objectContaining({
      code: 'INVALID_ARGUMENT',
      message: expect.stringMatching(/^Argument 2 .*`key` option/),
    }),
  );
});

it('gives a Date the same key under fake timers, after them and from another realm', () => {
  vi.useFakeTimers();
  const faked = new Date(5);
  const during = keyOf(faked);
  vi.useRealTimers();
  vi.setSystemTime(5);
  const mocked = keyOf(new Date());
  vi.useRealTimers();
  const keys = [during, mocked, keyOf(faked), keyOf(runInNewContext('new Date(5)'))];
  expect(keys).toEqual(Array(4).fill('Date(5)'));
});
