import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseDuration, parseTtl } from '../../src/support/duration.js';

const SEEDED = { seed: 11, numRuns: 1000 };
const SIZES = { ms: 1, s: 1e3, m: 6e4, h: 3.6e6, d: 8.64e7, w: 6.048e8, y: 3.1536e10 };

test.each([
  [1500, 1500],
  ['1500', 1500],
  [' 5m\n', 300_000],
  ['7 days', 604_800_000],
  ['1.5h', 5_400_000],
  ['.5s', 500],
  ['1.1s', 1100],
  [0.001, 1],
  ['0.0001s', 1],
  ['0s', 0],
  [Infinity, Infinity],
  ['Infinity', Infinity],
  [Number.MAX_SAFE_INTEGER, Infinity],
])('%j is %d ms', (value, ms) => {
  expect(parseDuration(value, 'ttl')).toBe(ms);
});

test.each(
  [
    ...[-1, -0.1, Number.NaN, -Infinity, 5n, true, null, undefined, {}, [5], new Date(5)],
    ...[
      '',
      ' ',
      'm',
      '-5s',
      '5M',
      '5 months',
      '1h30m',
      '1e3',
      '0x10',
      '1,000',
      '5.',
      '5constructor',
    ],
    '9'.repeat(1_000_000),
  ].map((value) => [value]),
)('a bad duration is refused by name, briefly (%#)', (value) => {
  const message = expect.stringMatching(/^timeout is .{1,64}\. Give milliseconds/);
  const refusal = expect.objectContaining({ code: 'INVALID_DURATION', message });
  expect(() => parseDuration(value, 'timeout')).toThrow(refusal);
});

test('a TTL of 0 is for ever, and a fraction is not', () => {
  const ttls = [0, -0, '0', '0m', 0.1].map((value) => parseTtl(value, 'ttl'));
  expect(ttls).toEqual([Infinity, Infinity, Infinity, Infinity, 1]);
});

test('any amount of any unit is exact, the second time too', () => {
  const units = fc.constantFrom(...Object.entries(SIZES));
  const property = fc.property(fc.nat(999_999), units, (thousandths, [unit, size]) => {
    const text = `${(thousandths / 1000).toFixed(3)}${unit}`;
    const exact = Number((BigInt(thousandths) * BigInt(size) + 999n) / 1000n);
    expect([parseDuration(text, 'ttl'), parseDuration(text, 'ttl')]).toEqual([exact, exact]);
  });
  fc.assert(property, SEEDED);
});

test('anything gives whole milliseconds that read back as text, or a coded refusal', () => {
  const near = fc.string({ unit: fc.constantFrom(...'0123456789. mshd-e'), maxLength: 6 });
  const anything = fc.anything({
    withBigInt: true,
    withBoxedValues: true,
    withNullPrototype: true,
  });
  const property = fc.property(fc.oneof(near, fc.string({ unit: 'binary' }), anything), (value) => {
    let ms: number;
    try {
      ms = parseDuration(value, 'ttl');
    } catch (error) {
      expect(error.code).toBe('INVALID_DURATION');
      return;
    }
    expect(ms === Infinity || (ms >= 0 && Number.isSafeInteger(Date.now() + ms))).toBe(true);
    expect(parseDuration(String(ms), 'ttl') === ms).toBe(true);
  });
  fc.assert(property, SEEDED);
});
