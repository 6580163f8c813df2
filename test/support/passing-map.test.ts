import fc from 'fast-check';
import { expect, it } from 'vitest';
import { PassingMap } from '../../src/support/passing-map.js';

it('behaves as a Map through any number of moves', () => {
  const steps = fc.array(fc.tuple(fc.boolean(), fc.nat(5)), { minLength: 500, maxLength: 1000 });
  const sameAsMap = (history) => {
    const [passing, plain] = [new PassingMap(), new Map()];
    history.forEach(([sets, key], at) => {
      if (sets) for (const map of [passing, plain]) map.set(key, at);
      else expect(passing.delete(key)).toBe(plain.delete(key));
      expect([passing.has(0), passing.get(0), passing.size]).toEqual([
        plain.has(0),
        plain.get(0),
        plain.size,
      ]);
    });
    expect([passing.keys(), passing.values()]).toEqual([[...plain.keys()], [...plain.values()]]);
  };
  fc.assert(fc.property(steps, sameAsMap), { seed: 1, numRuns: 10 });
});
