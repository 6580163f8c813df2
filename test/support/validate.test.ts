import { expect, test } from 'vitest';
import {
  checkBoolean,
  checkChoice,
  checkCount,
  checkFunction,
  checkOptions,
  checkText,
  nearest,
} from '../../src/support/validate.js';

const KNOWN = ['ttl', 'tags', 'stores', 'refreshThreshold', 'refreshAllStores'];
const refusal = (message) => expect.objectContaining({ code: 'INVALID_OPTION', message });

test.each([
  ['tll', 'ttl'],
  ['TTL', 'ttl'],
  ['tag', 'tags'],
  ['store', 'stores'],
  ['refresh_treshold', 'refreshThreshold'],
  ['refreshAll', 'refreshAllStores'],
])('the nearest name to %s is %s', (typed, meant) => {
  expect(nearest(typed, KNOWN)).toBe(meant);
});

test('an unknown option is named with the nearest known one, even if it is inherited', () => {
  const error = refusal('set has no option "tll". Did you mean "ttl"?');
  expect(() => checkOptions({ tags: [], tll: undefined }, KNOWN, 'set')).toThrow(error);
  expect(() => checkOptions(Object.create({ tll: 1 }), KNOWN, 'set')).toThrow(error);
  expect(() => checkOptions(JSON.parse('{"__proto__":1}'), KNOWN, 'set')).toThrow('"__proto__"');
});

test('options may be an instance of a class, or have no prototype', () => {
  class Options {
    ttl = 5;
    describe() {}
  }
  for (const options of [{}, new Options(), Object.create(null)]) {
    expect(() => checkOptions(options, KNOWN, 'set')).not.toThrow();
  }
});

test.each([
  [null, 'null'],
  [5, '5'],
  [[], 'an array'],
  [new Date(), 'a Date'],
  [Promise.resolve({}), 'a promise'],
])('options must be an object (%#)', (options, shown) => {
  const error = refusal(`The options of set must be an object, not ${shown}.`);
  expect(() => checkOptions(options, KNOWN, 'set')).toThrow(error);
});

test.each([
  ['checkBoolean', checkBoolean, [true, false], [0, 'true', undefined]],
  ['checkCount', checkCount, [1, 2 ** 40], [0, 1.5, '1', Infinity, Number.NaN]],
  ['checkCount from 0', (value, name) => checkCount(value, name, 0), [0], [-1]],
  ['checkFunction', checkFunction, [() => {}], [{}, null]],
  ['checkText', checkText, ['a', '😀'], ['', '\ud800', 1]],
  ['checkChoice', (value, name) => checkChoice(value, name, ['lru']), ['lru'], ['LRU', ['lru']]],
])('%s returns what is right and names what is wrong', (_check, check, right, wrong) => {
  for (const value of right) expect(check(value, 'max')).toBe(value);
  const error = refusal(expect.stringMatching(/^max must be .+, not .+\.$/));
  for (const value of wrong) expect(() => check(value, 'max')).toThrow(error);
});

test.each(['logger', 'url', 'x', '', 'compress'])('no name is near %j', (typed) => {
  expect(nearest(typed, [...KNOWN, 'jitter', 'max'])).toBeUndefined();
});

test('a name that is near none is answered with the list, if that is short', () => {
  const error = refusal('ready has no option "logger". Choose from: timeout, jitter.');
  expect(() => checkOptions({ logger: 1 }, ['timeout', 'jitter'], 'ready')).toThrow(error);
});
