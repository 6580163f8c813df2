import fc from 'fast-check';
import { expect, test } from 'vitest';
import { TAG_PREFIX } from '../../src/tier/keys.js';
import { covers, matches, parsePattern, prefixPattern } from '../../src/tier/pattern.js';

const SEEDED = { seed: 3, numRuns: 3000 };
const text = (letters, maxLength) => fc.string({ unit: fc.constantFrom(...letters), maxLength });
const literal = (piece) =>
  piece.replace(/[^a-z]/g, (letter) => `\\x${letter.charCodeAt(0).toString(16).padStart(2, '0')}`);

test.each([
  ['user:*:name', 'user:1:name', true],
  ['user:*:name', 'user::name', true],
  ['user:*:name', 'user:name', false],
  ['a*a', 'a', false],
  ['*', '', true],
  ['', '', true],
  ['', 'a', false],
  ['a', 'ab', false],
  ['a?', 'ab', false],
  ['[ab]', 'a', false],
  ['a\\*', 'a\\b', true],
  ['a*b', 'a\nb', true],
])('%j against %j is %s', (pattern, key, expected) => {
  expect(matches(parsePattern(pattern), key)).toBe(expected);
});

test('a pattern after a literal prefix agrees with a regular expression', () => {
  const [prefixes, patterns, keys] = [text('a*', 1), text('aab***?.\\', 6), text('aaab*.\n', 6)];
  const outcomes = new Set();
  const property = fc.property(prefixes, patterns, keys, (prefix, pattern, key) => {
    const source = `^${literal(prefix)}${pattern.split('*').map(literal).join('.*')}$`;
    const matched = matches(parsePattern(pattern, prefix), key);
    outcomes.add(matched);
    return matched === new RegExp(source, 's').test(key);
  });
  fc.assert(property, SEEDED);
  expect(outcomes.size).toBe(2);
});

test('any text is a pattern that matches itself, and a prefix of what follows it', () => {
  const any = fc.string({ unit: 'binary' });
  const property = fc.property(any, any, (first, rest) => {
    return matches(parsePattern(first), first) && matches(prefixPattern(first), first + rest);
  });
  fc.assert(property, SEEDED);
});

test('a pattern that would make a backtracking matcher run for ever gets an answer', () => {
  expect(matches(parsePattern(`${'a*'.repeat(5000)}b*`), 'a'.repeat(16_384))).toBe(false);
  expect(parsePattern('*'.repeat(100_000))).toEqual(['', '']);
});

test('only a clear of everything covers reserved keys', () => {
  const key = `${TAG_PREFIX}users`;
  const extents = ['all', parsePattern('*'), parsePattern(key)];
  expect(extents.map((extent) => covers(extent, key))).toEqual([true, false, false]);
});
