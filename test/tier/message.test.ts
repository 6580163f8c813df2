import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  decodeMessage,
  encodeMessage,
  MAX_MESSAGE_LENGTH,
  messageHead,
} from '../../src/tier/message.js';

const SEEDED = { seed: 13, numRuns: 1000 };
const FIXTURES = JSON.parse(readFileSync('test/fixtures/formats/messages-1.json', 'utf8'));

const text = fc.oneof(
  fc.string({ unit: 'binary' }),
  fc.constantFrom('__proto__', '"', '\\', '\ud800'),
);
const texts = fc.array(text, { maxLength: 4 });
const pattern = fc.array(text, { minLength: 1, maxLength: 4 });
const notices = fc.record(
  { keys: texts, released: texts, pattern, clear: fc.boolean() },
  { requiredKeys: [] },
);

test.each(FIXTURES)('version 1 is read and written as it always was (%#)', ({ text, notice }) => {
  expect(decodeMessage(text)).toEqual(notice);
  expect(encodeMessage('Zm9vYmFyYmF6', notice)).toBe(text);
});

test('any notice survives the wire, and only its sender takes it for its own', () => {
  const property = fc.property(text, text, notices, (sender, other, notice) => {
    const message = Buffer.from(encodeMessage(sender, notice)).toString();
    expect(decodeMessage(message)).toEqual({ ...notice });
    expect(message.startsWith(messageHead(sender))).toBe(true);
    expect(message.startsWith(messageHead(sender + other))).toBe(other === '');
  });
  fc.assert(property, SEEDED);
});

test.each([
  ['a newer version', '{"v":2,"from":"x","keys":["a"]}'],
  ['an unknown field', '{"v":1,"from":"x","prefixes":["a"]}'],
  ['no sender', '{"v":1,"keys":["a"]}'],
  ['a key that is not text', '{"v":1,"from":"x","keys":[1]}'],
  ['an empty pattern', '{"v":1,"from":"x","pattern":[]}'],
  ['a clear that is not a boolean', '{"v":1,"from":"x","clear":1}'],
  ['a __proto__ field', '{"v":1,"from":"x","__proto__":{"clear":true}}'],
  ['a cut message', '{"v":1,"from":"x","keys":["a'],
  ['null', 'null'],
  ['deep nesting', `{"v":1,"from":"x","keys":${'['.repeat(100_000)}${']'.repeat(100_000)}}`],
  ['a message past the limit', encodeMessage('x', { keys: ['k'.repeat(MAX_MESSAGE_LENGTH)] })],
])('%s is unreadable', (_name, message) => {
  expect(decodeMessage(message)).toBeUndefined();
});

test('any bytes give a notice that can be sent on, or nothing', () => {
  const field = fc.constantFrom('v', 'from', 'keys', 'released', 'pattern', 'clear', '__proto__');
  const damaged = fc
    .tuple(notices, field, fc.json())
    .map(([notice, name, json]) => `${encodeMessage('x', notice).slice(0, -1)},"${name}":${json}}`);
  const bytes = fc.uint8Array().map((array) => Buffer.from(array).toString());
  const inherited = Reflect.ownKeys(Object.prototype);
  const property = fc.property(fc.oneof(damaged, bytes, fc.json()), (message) => {
    const notice = decodeMessage(message);
    if (notice === undefined) return;
    const { keys = [], released = [], pattern = [''], clear = false } = notice;
    for (const each of [...keys, ...released, ...pattern, pattern[0]])
      expect(each).toBeTypeOf('string');
    expect(clear).toBeTypeOf('boolean');
    expect(decodeMessage(encodeMessage('x', notice))).toEqual(notice);
  });
  fc.assert(property, SEEDED);
  expect(Reflect.ownKeys(Object.prototype)).toEqual(inherited);
});
