// Runs the same random calls on the published cache-manager and on tierkeep. Each difference that
// is allowed has a name here, and a row under that name in docs/migrating.md.
import { readFileSync } from 'node:fs';
import { createCache as createOriginal } from 'cache-manager';
import fc from 'fast-check';
import { Keyv as Keyv5 } from 'keyv';
import { expect, test, vi } from 'vitest';
import { createCache } from '../../../src/index.js';
import { settle } from '../../support/async.js';
import { Keyv } from '../../support/keyv.js';
import { advance, START, useFakeClock } from '../setup.js';
import { calls, KEYS, perform, setups } from './calls.js';

useFakeClock();

const EVENTS = ['get', 'mget', 'ttl', 'set', 'mset', 'del', 'mdel', 'clear', 'refresh'];
const ALLOWED = [
  'Copies to faster tiers',
  'Non-blocking reads',
  'Non-blocking `set` events',
  'Storing `undefined`',
  'Failed refreshes',
  '`expires` of a raw result',
] as const;
const met = new Set<string>();
const allow = (name: (typeof ALLOWED)[number]) => met.add(name);

function open(create, stores, options) {
  const cache = create({ ...options, stores });
  const events = [];
  for (const name of EVENTS) cache.on(name, (payload) => events.push([name, payload]));
  return { cache, events, stores: cache.stores };
}

async function observe({ cache, events }, call) {
  const loads = [];
  const outcome = await perform(cache, call, loads).then(
    (value) => ({ value }),
    (error) => ({ error }),
  );
  await settle();
  return { outcome, loads, events: events.splice(0) };
}

async function contents(stores) {
  const rowOf = async (store, key) => {
    const row = await store.getRaw(key);
    return row && { value: row.value, expires: row.expires ?? undefined };
  };
  return Promise.all(stores.map((store) => Promise.all(KEYS.map((key) => rowOf(store, key)))));
}

function keysRead(call) {
  if (call.method === 'mget') return call.keys;
  return ['get', 'ttl', 'wrap'].includes(call.method) ? [call.key] : [];
}

/** Turns what cache-manager did into what tierkeep is documented to do. */
async function applyDifferences(setup, call, before, seen, stores) {
  const without = (unwanted) => {
    seen.events = seen.events.filter(([name, payload]) => !unwanted(name, payload));
  };
  const refreshed = seen.events.some(([name, each]) => name === 'refresh' && !('error' in each));
  for (const key of keysRead(call)) {
    const [fast, slow] = before.map((rows) => rows[KEYS.indexOf(key)]);
    if (fast !== undefined || slow === undefined || refreshed) continue;
    allow('Copies to faster tiers');
    const left = (slow.expires ?? Infinity) - Date.now();
    const fixedTtl = call.functions ? undefined : (call.ttl ?? setup.options.ttl);
    const leftToStore = left === Infinity || fixedTtl === undefined;
    const life = Math.min(left, (leftToStore && setup.storeTtls[0]) || Infinity);
    await stores[0].set(key, slow.value, life === Infinity ? 0 : life);
    without((name) => name === 'set');
  }
  for (const store of stores) {
    for (const key of KEYS) {
      const row = await store.getRaw(key);
      if (row === undefined || row.value !== undefined) continue;
      allow('Storing `undefined`');
      for (const each of stores) await each.delete(key);
      if (call.method === 'wrap') without((name) => name === 'set');
    }
  }
  if (call.method === 'wrap' && call.raw && 'value' in seen.outcome) {
    const { value, expires } = seen.outcome.value;
    seen.outcome.value = { value, expires: expires ?? undefined };
    if (Number.isNaN(expires) || expires === Date.now() || value === undefined) {
      allow('`expires` of a raw result');
      const stored = await stores[0].getRaw(call.key);
      seen.outcome.value.expires = stored ? (stored.expires ?? undefined) : Date.now();
    }
  }
}

/** After a failed refresh tierkeep pauses for that entry, for twice as long each time. */
function trackPauses() {
  const pauses = new Map();
  return ({ method, key }, before) => {
    const expires = before.map((rows) => rows[KEYS.indexOf(key)]).find(Boolean)?.expires;
    const last = expires && pauses.get(key)?.expires === expires ? pauses.get(key) : undefined;
    const length = last ? last.length * 2 : 1000;
    return {
      paused: method === 'wrap' && Date.now() < last?.until,
      begin: () => pauses.set(key, { expires, length, until: Date.now() + length }),
    };
  };
}

async function compare(setup, sequence) {
  vi.setSystemTime(START);
  const storesOf = (Class) => setup.storeTtls.map((ttl) => new Class({ ttl }));
  const theirs = open(createOriginal, storesOf(Keyv5), setup.options);
  const ours = open(createCache, storesOf(Keyv), setup.options);
  // Its non-blocking reads take whichever store answers first, even with a miss.
  const blocking = open(createOriginal, theirs.stores, { ...setup.options, nonBlocking: false });
  const pauseOf = trackPauses();
  for (const call of sequence) {
    if (call.method === 'wait') {
      advance(call.ms);
      continue;
    }
    if (call.method === 'evict') {
      for (const { stores } of [theirs, ours]) await stores[0].delete(call.key);
      continue;
    }
    const { nonBlocking } = setup.options;
    const races = nonBlocking && ['get', 'mget', 'ttl'].includes(call.method);
    if (races) allow('Non-blocking reads');
    const before = await contents(theirs.stores);
    const { paused, begin } = pauseOf(call, before);
    if (paused) allow('Failed refreshes');
    const original = paused ? { ...call, threshold: 0 } : call;
    const expected = await observe(races ? blocking : theirs, original);
    if (expected.events.some(([name, each]) => name === 'refresh' && each.error)) begin();
    await applyDifferences(setup, call, before, expected, theirs.stores);
    const actual = await observe(ours, call);
    if (nonBlocking && expected.events.some(([name]) => name === 'set')) {
      allow('Non-blocking `set` events');
      const order = ([name, { store }]) => `${name} ${store}`;
      for (const { events } of [expected, actual]) {
        events.sort((a, b) => order(a).localeCompare(order(b)));
      }
    }
    expect(actual.outcome).toStrictEqual(expected.outcome);
    expect(actual.loads).toStrictEqual(expected.loads);
    expect(actual.events).toEqual(expected.events);
    expect(await contents(ours.stores)).toStrictEqual(await contents(theirs.stores));
  }
  if (setup.options.cacheId) expect(ours.cache.cacheId()).toBe(theirs.cache.cacheId());
  expect(await ours.cache.disconnect()).toBe(await theirs.cache.disconnect());
}

test('gives the results, events and stored entries of cache-manager, but for the listed differences', async () => {
  const sequences = fc.array(calls, { maxLength: 40, size: 'max' });
  await fc.assert(fc.asyncProperty(setups, sequences, compare), { seed: 7, numRuns: 500 });

  expect([...met].sort()).toEqual([...ALLOWED].sort());
  const page = readFileSync('docs/migrating.md', 'utf8');
  for (const name of ALLOWED) expect(page).toContain(`| ${name} |`);
}, 60_000);
