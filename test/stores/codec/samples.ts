import { inspect } from 'node:util';
import fc from 'fast-check';

export class Point {
  x = 1;
  seen = new Date(0);
}

export class Money {
  readonly #cents: bigint;

  constructor(cents: bigint) {
    this.#cents = cents;
  }

  get cents(): bigint {
    return this.#cents;
  }
}

export const classes = [
  Point,
  {
    class: Money,
    name: 'money',
    encode: (money: Money) => money.cents,
    decode: (cents: bigint) => new Money(cents),
  },
];

/** Values that JSON alone would change. The stored fixtures are listed under these names. */
export const samples: Record<string, unknown> = {
  date: new Date('2024-02-29T12:00:00.000Z'),
  'invalid date': new Date(Number.NaN),
  bigint: -(2n ** 70n),
  buffer: Buffer.from('hi'),
  'array buffer': new Uint8Array([1, 2, 3]).buffer,
  'typed arrays': [new Uint8Array([255]), new Float64Array([0.5]), new BigInt64Array([-1n])],
  'part of a typed array': new Int16Array([1, 2, 3]).subarray(1),
  'data view': new DataView(new Uint8Array([7, 8]).buffer),
  map: new Map<unknown, unknown>([
    [1, ':one'],
    [{ id: 2n }, new Set([undefined])],
  ]),
  set: new Set(['a', new Date(0)]),
  regexp: /a\/[/]b/giu,
  numbers: [Number.NaN, Infinity, -Infinity, -0],
  undefined: undefined,
  'nested undefined': { list: [undefined, null], field: undefined },
  colons: { ':key': ':value', marks: [':base64:aGk=', ':bigint:1', '::', ':'] },
  'lone surrogates': { '\ud800': '\udfff' },
  'proto key': Object.fromEntries([['__proto__', { at: new Date(0) }]]),
  'undefined proto key': Object.fromEntries([['__proto__', undefined]]),
  'no prototype': Object.assign(Object.create(null), { at: new Date(0) }),
  lookalike: { value: 1, expires: 2, tierkeep: { v: 1, types: 'Date' }, toJSON: 'text' },
};

export const anyValue = fc.anything({
  key: fc.oneof(fc.string(), fc.constantFrom('__proto__', 'constructor', ':a', 'length', 'data')),
  stringUnit: fc.constantFrom(':', 'a', '"', '\\', '\ud800', 'é', ':base64:', ':bigint:'),
  maxDepth: 4,
  withBigInt: true,
  withDate: true,
  withMap: true,
  withNullPrototype: true,
  withSet: true,
  withTypedArray: true,
});

/** Text that shows types, prototypes and -0, and under which two invalid dates are equal. */
export function exactly(value: unknown): string {
  return inspect(value, { depth: null, sorted: true, maxArrayLength: null, breakLength: Infinity });
}
