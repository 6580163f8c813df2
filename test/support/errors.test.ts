import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import {
  ArgumentError,
  LoadError,
  reasonOf,
  redact,
  show,
  TierError,
  TierkeepError,
  toError,
  ValueError,
} from '../../src/support/errors.js';

test.each([
  [ArgumentError, 'INVALID_KEY'],
  [ValueError, 'VALUE_TOO_LARGE'],
  [TierError, 'TIER_FAILED'],
  [LoadError, 'LOAD_TIMEOUT'],
])('an error has its class, code and cause, and no password (%#)', (Class, code) => {
  const cause = new Error('refused');
  const error = new Class(code, 'redis://app:secret@db:6379 failed', { cause });
  expect(error).toBeInstanceOf(TierkeepError);
  expect(error).toMatchObject({
    name: Class.name,
    code,
    cause,
    message: 'redis://***@db:6379 failed',
  });
  expect(error.stack).not.toContain('secret');
});

test.each([
  ['redis://:secret@db', 'redis://***@db'],
  ['rediss://app:se@cr/et@db/0', 'rediss://***@db/0'],
  ['nats://token@a and nats://u:p@b', 'nats://***@a and nats://***@b'],
  [`rediss://app:${'x'.repeat(2000)}@db`, 'rediss://***@db'],
  ['redis://db:6379, says ops@example.com', 'redis://db:6379, says ops@example.com'],
])('redact hides credentials (%#)', (text, safe) => {
  expect(redact(text)).toBe(safe);
});

test('show hides a password that is longer than what it shows', () => {
  expect(show(`rediss://app:${'x'.repeat(2000)}@db`)).toBe('"rediss://***@db"');
});

test('show is brief and on one line, and runs no code of the value', () => {
  const trap = () => expect.unreachable('show ran code of the value');
  const values = [
    'a\nb',
    5n,
    -1.5,
    Symbol('id'),
    null,
    trap,
    [1],
    { toString: trap, toJSON: trap },
  ];
  expect(values.map(show).join(' ')).toBe(
    '"a\\nb" 5n -1.5 Symbol(id) null a function an array an object',
  );
  expect(show(new Proxy({}, { get: trap, getPrototypeOf: trap }))).toBe('an object');
  expect(show('x'.repeat(1e6))).toBe(`"${'x'.repeat(57)}..."`);
});

test('whatever was thrown becomes an Error with a reason', () => {
  const error = new TypeError('bad');
  expect(toError(error)).toBe(error);
  expect(toError({ status: 5 })).toMatchObject({ message: 'an object', cause: { status: 5 } });
  const refused = Object.assign(new AggregateError([]), { code: 'ECONNREFUSED' });
  const foreign = runInNewContext('new Error("from another realm")');
  const reasons = ['text', undefined, refused, foreign].map(reasonOf);
  expect(reasons).toEqual(['text', 'undefined', 'ECONNREFUSED', 'from another realm']);
});

test('JSON keeps the code and the message of an error, and leaves out its cause', () => {
  const cause = Object.assign(new Error('refused'), { args: ['AUTH', 'secret'] });
  const error = new TierError('TIER_FAILED', 'redis://app:secret@db failed', { cause });
  expect(JSON.parse(JSON.stringify(error))).toEqual({
    name: 'TierError',
    code: 'TIER_FAILED',
    message: 'redis://***@db failed',
  });
});
