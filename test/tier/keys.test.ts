import fc from 'fast-check';
import { expect, test } from 'vitest';
import { prefixFor, RESERVED_PREFIX, restoreSurrogates, toKey } from '../../src/tier/keys.js';

const SEEDED = { seed: 9, numRuns: 2000 };
const refusal = expect.objectContaining({ code: 'INVALID_KEY' });

test('a number stands for its decimal text', () => {
  expect([7, -1.5, 0, -0].map((key) => toKey(key, 'p:', 10))).toEqual([
    'p:7',
    'p:-1.5',
    'p:0',
    'p:0',
  ]);
});

test('the limit and the reserved prefix apply to the whole key', () => {
  expect(toKey('abc', 'p:', 5)).toBe('p:abc');
  expect(() => toKey('abcd', 'p:', 5)).toThrow(refusal);
  expect(() => toKey('x', RESERVED_PREFIX, 99)).toThrow(refusal);
  expect(toKey(RESERVED_PREFIX, 'p:', 99)).toBe(`p:${RESERVED_PREFIX}`);
});

test('anything gives a key that survives UTF-8, or a coded refusal', () => {
  const units = fc.string({ unit: fc.constantFrom('a', '\0', '\ud83d', '\ude00'), maxLength: 4 });
  const anything = fc.anything({
    withBigInt: true,
    withBoxedValues: true,
    withNullPrototype: true,
  });
  const property = fc.property(fc.oneof(units, anything), (asked) => {
    let key: string;
    try {
      key = toKey(asked, '', 1000);
    } catch (error) {
      expect(error).toEqual(refusal);
      return;
    }
    expect(['string', 'number']).toContain(typeof asked);
    expect(restoreSurrogates(Buffer.from(key).toString())).toBe(String(asked));
  });
  fc.assert(property, SEEDED);
});

test("no name's prefix starts that of another", () => {
  const name = fc.string({ unit: fc.constantFrom('a', ':', '%', '%3A', '%25'), maxLength: 3 });
  const property = fc.property(name, name, (one, other) => {
    return prefixFor(one).startsWith(prefixFor(other)) === (one === other);
  });
  fc.assert(property, SEEDED);
  expect([prefixFor('users'), prefixFor('a:100%')]).toEqual(['users:', 'a%3A100%25:']);
});
