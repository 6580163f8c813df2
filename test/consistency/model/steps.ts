import fc from 'fast-check';

export const PROCESSES = 3;
export const KEYS = ['a:1', 'a:2', 'b:1'];
/** The last key has no tag, so that both paths are taken. */
export const TAGS = { 'a:1': ['t'], 'a:2': ['t', 'u'] };

const process = fc.nat(PROCESSES - 1);
// Most steps go to two keys, so that they collide.
const key = fc.constantFrom('b:1', 'b:1', 'b:1', 'a:1', 'a:1', 'a:1', 'a:2');
const step = (weight, type, fields = {}) => ({
  weight,
  arbitrary: fc.record({ type: fc.constant(type), ...fields }),
});

const WRITES = ['set', 'del', 'del', 'take', 'expire', 'force', 'tags', 'prefix', 'clear'];

const FAULTS = [
  'commands',
  'subscription',
  'both',
  'stall',
  'restart',
  'evict',
  'full',
  'readOnly',
];

/** What stands behind the local tier. A plain store has no leases, swaps, messages or fence. */
export const LAYOUTS = ['leases', 'leases and a bus', 'a plain store and a bus', 'a store behind'];

/** A history: calls, and the order in which the network, the loaders and the clock move. */
export const historiesOn = (layout) =>
  fc.record({
    layout: fc.constant(layout),
    maxRepairs: fc.constantFrom(100, 100, 1),
    memory: fc.constantFrom('large', 'large', 'one entry', 'none', 'keyv'),
    steps: fc.array(
      fc.oneof(
        step(8, 'wrap', {
          process,
          key,
          mode: fc.constantFrom('plain', 'plain', 'stale', 'refresh', 'nonBlocking'),
        }),
        step(4, 'get', { process, key }),
        step(5, 'write', {
          process,
          key,
          how: fc.constantFrom(...WRITES),
          nonBlocking: fc.boolean(),
        }),
        step(14, 'deliver', { choice: fc.nat(7) }),
        step(6, 'drain'),
        step(6, 'finishLoad', { choice: fc.nat(3), fails: fc.nat(5).map((draw) => draw === 5) }),
        step(2, 'wait', { ms: fc.constantFrom(250, 1000, 4000) }),
        step(2, 'fault', {
          process,
          what: fc.constantFrom(...FAULTS),
          second: fc.boolean(),
        }),
        step(1, 'heal'),
      ),
      { minLength: 10, maxLength: 70, size: 'max' },
    ),
  });
