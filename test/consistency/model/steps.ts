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

/** How a load ends: with a value, an error, or a result that is never stored. */
const ENDINGS = ['value', 'value', 'value', 'value', 'value', 'error', 'undefined', 'skipped'];

const WRITES = [
  ...['set', 'mset', 'add', 'increment', 'force', 'force'],
  ...['del', 'del', 'take', 'expire', 'tags', 'prefix', 'clear'],
];

const FAULTS = [
  'commands',
  'subscription',
  'both',
  'blip',
  'stall',
  'restart',
  'evict',
  'lapse',
  'full',
  'readOnly',
];

/** What stands behind the local tier. A plain store has no leases, swaps, messages or fence. */
export const LAYOUTS = [
  'leases',
  'leases and a bus',
  'a plain store and a bus',
  'a store behind',
  'leases and tracking',
  'a store behind and tracking',
];

/** A history: calls, and the order in which the network, the loaders and the clock move. */
export const historiesOn = (layout) =>
  fc.record({
    layout: fc.constant(layout),
    maxRepairs: fc.constantFrom(100, 100, 1),
    ttl: fc.constantFrom(6000, 6000, 0),
    memory: fc.constantFrom('large', 'large', 'one entry', 'none', 'keyv'),
    hooks: fc.constantFrom(false, false, true),
    steps: fc.array(
      fc.oneof(
        step(8, 'wrap', {
          process,
          key,
          mode: fc.constantFrom(
            'plain',
            'plain',
            'stale',
            'refresh',
            'nonBlocking',
            'nested',
            'leaseWait',
          ),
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
        step(6, 'finishLoad', { choice: fc.nat(3), ending: fc.constantFrom(...ENDINGS) }),
        step(2, 'touch', { process, key }),
        step(1, 'flush', { process }),
        step(1, 'redeploy', { process }),
        step(2, 'wait', { ms: fc.constantFrom(250, 1000, 4000) }),
        step(2, 'fault', {
          process,
          what: fc.constantFrom(...FAULTS),
          second: fc.boolean(),
        }),
        step(1, 'heal'),
        ...(layout === 'leases and tracking' ? [step(2, 'deleteFromOutside', { key })] : []),
      ),
      { minLength: 10, maxLength: 70, size: 'max' },
    ),
  });
