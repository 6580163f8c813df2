// `npm run test:model` plays 150,000 histories. MODEL_RUNS (per layout) and MODEL_SEED choose others.
import fc from 'fast-check';
import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import { Keys } from '../../../src/core/keys.js';
import { Reports } from '../../../src/stores/redis/tracking/reports.js';
import { historiesOn, LAYOUTS } from './steps.js';
import { play } from './world.js';

const numRuns = Number(process.env.MODEL_RUNS ?? 500);
const seed = Number(process.env.MODEL_SEED ?? 1);

beforeEach(() => {
  vi.useFakeTimers();
});

afterEach(() => {
  vi.useRealTimers();
  vi.restoreAllMocks();
});

async function isCaught(violation, options, layout = 'leases') {
  const clean = async (history) =>
    !(await play(history, options)).some((each) => violation.test(each));
  const result = await fc.check(fc.asyncProperty(historiesOn(layout), clean), {
    seed,
    numRuns: 2000,
    endOnFailure: true,
  });
  // A failure that is an exception would prove nothing.
  return result.failed && /returning false/.test(String(result.errorInstance));
}

it.each(LAYOUTS)(
  `keeps the guarantees through ${numRuns} random histories with %s`,
  {
    timeout: 60_000 + 50 * numRuns,
  },
  async (layout) => {
    const property = fc.asyncProperty(historiesOn(layout), async (history) => {
      expect(await play(history)).toEqual([]);
    });
    await fc.assert(property, { seed, numRuns });
  },
);

it('shares loads again soon after a long outage that cost a clear', async () => {
  const steps = [
    { type: 'fault', process: 1, what: 'commands', second: false },
    { type: 'write', process: 1, key: 'b:1', how: 'clear', nonBlocking: false },
    { type: 'write', process: 0, key: 'b:1', how: 'set', nonBlocking: false },
    { type: 'wait', ms: 4000 },
  ];
  const history = { layout: 'leases', maxRepairs: 100, ttl: 6000, memory: 'large', steps };
  expect(await play(history)).toEqual([]);
});

it('does not read past a clear when the store stalls under it', async () => {
  const steps = [
    { type: 'write', process: 1, key: 'b:1', how: 'set', nonBlocking: false },
    { type: 'deliver', choice: 0 },
    { type: 'deliver', choice: 0 },
    { type: 'write', process: 1, key: 'b:1', how: 'clear', nonBlocking: false },
    { type: 'deliver', choice: 2 },
    { type: 'wrap', process: 1, key: 'b:1', mode: 'plain' },
    { type: 'fault', process: 0, what: 'stall', second: false },
    { type: 'wrap', process: 0, key: 'b:1', mode: 'plain' },
    { type: 'finishLoad', choice: 0, ending: 'value' },
    { type: 'write', process: 0, key: 'b:1', how: 'set', nonBlocking: false },
    { type: 'finishLoad', choice: 0, ending: 'value' },
    { type: 'wait', ms: 250 },
    { type: 'deliver', choice: 0 },
    { type: 'wrap', process: 0, key: 'b:1', mode: 'plain' },
    { type: 'finishLoad', choice: 0, ending: 'value' },
    { type: 'drain' },
    { type: 'deliver', choice: 0 },
  ];
  const history = { layout: 'leases', maxRepairs: 100, ttl: 6000, memory: 'large', steps };
  expect(await play(history)).toEqual([]);
});

it('removes the old value when a forced load that nobody waits for is refused', async () => {
  const steps = [
    { type: 'fault', process: 2, what: 'commands', second: false },
    { type: 'wrap', process: 2, key: 'b:1', mode: 'plain' },
    { type: 'deliver', choice: 0 },
    { type: 'wrap', process: 0, key: 'b:1', mode: 'plain' },
    { type: 'write', process: 0, key: 'b:1', how: 'force', nonBlocking: true },
    { type: 'wrap', process: 0, key: 'b:1', mode: 'plain' },
    { type: 'deliver', choice: 0 },
    { type: 'deliver', choice: 0 },
    { type: 'fault', process: 0, what: 'restart', second: false },
    { type: 'deliver', choice: 0 },
    { type: 'deliver', choice: 0 },
    { type: 'touch', process: 0, key: 'b:1' },
  ];
  const history = {
    layout: 'leases and a bus',
    maxRepairs: 100,
    ttl: 6000,
    memory: 'large',
    steps,
  };
  expect(await play(history)).toEqual([]);
});

it('finds a stale read with the flight check switched off', async () => {
  vi.spyOn(Keys.prototype, 'supersede').mockImplementation(() => {});
  expect(await isCaught(/stale read/)).toBe(true);
});

it.each([/stale read/, /second load/])('finds a %s with leases switched off', async (violation) => {
  expect(await isCaught(violation, { leases: false })).toBe(true);
});

it('finds a stale read with tracking, if what Redis did not take is never dropped', async () => {
  vi.spyOn(Reports.prototype, 'untracked').mockImplementation(() => {});
  expect(await isCaught(/stale read/, {}, 'leases and tracking')).toBe(true);
});

it('finds a stale read with the bus switched off', async () => {
  expect(await isCaught(/stale read/, { bus: false })).toBe(true);
});
