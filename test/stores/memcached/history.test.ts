import fc from 'fast-check';
import { expect, it } from 'vitest';
import {
  advance,
  hasStayed,
  parseHistory,
  startHistory,
} from '../../../src/stores/memcached/history.js';
import { createPlacement, seedOf } from '../../../src/stores/memcached/placement.js';

const nodes = [...'abcde'].map((name) => ({ name }));
const own = seedOf(nodes[0]);
const keys = Array.from({ length: 20 }, (_, at) => `k${at}`);

it('trusts no key that has been elsewhere, and every other one if it missed nothing', () => {
  const step = fc.record({ list: fc.subarray(nodes, { minLength: 1 }), isMissed: fc.boolean() });
  const property = fc.property(
    fc.array(step, { minLength: 1 }),
    fc.boolean(),
    (steps, isSteady) => {
      const lists = steps.map(({ list }) => (isSteady ? [...new Set([nodes[0], ...list])] : list));
      let history;
      for (const [at, list] of lists.entries()) {
        if (!isSteady && steps[at].isMissed) continue;
        const next = { version: at + 1, members: list.map(seedOf) };
        history = history ? advance(history, next, own) : startHistory(next);
        for (const key of keys) {
          const isHere = lists
            .slice(0, at + 1)
            .map((each) => createPlacement(each)(key) === nodes[0]);
          for (let written = 0; written <= at; written++) {
            if (!isHere[written] || !isHere[at]) continue;
            const isTrusted = hasStayed(history, own, key, written + 1);
            if (isTrusted || isSteady) expect(isTrusted).toBe(isHere.slice(written).every(Boolean));
          }
        }
      }
    },
  );
  fc.assert(property);
});

it('forgets the oldest departures, and what was written before them', () => {
  let history = startHistory({ version: 1, members: [own, 1] });
  for (let version = 2; version <= 50; version++) {
    history = advance(history, { version, members: [own, version] }, own);
  }
  expect(history.departed).toHaveLength(32);
  expect(history.since).toBe(18);
  expect(parseHistory(JSON.stringify(history))).toEqual(history);
});

it.each(['', 'null', '{}', '{"version":1,"members":[],"began":1,"since":1,"departed":[1]}'])(
  'takes %j for no history',
  (text) => expect(parseHistory(text)).toBeUndefined(),
);
