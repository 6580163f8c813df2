import { afterEach, beforeEach, expect, vi } from 'vitest';
import { type CacheEvents, createCache, memoryStore } from '../../src/index.js';
import { Keyv } from '../support/keyv.js';

export const START = 1_700_000_000_000;

/** Stops `Date.now()` at `START` for each test of the file. Timers stay real. */
export function useFakeClock(): void {
  beforeEach(() => void vi.useFakeTimers({ now: START, toFake: ['Date'] }));
  afterEach(() => void vi.useRealTimers());
}

export function advance(ms: number): void {
  vi.setSystemTime(Date.now() + ms);
}

/** The shapes of stack that take different paths through the cache. */
export const STACKS = [
  ['memory', () => [memoryStore()]],
  ['a Keyv', () => [new Keyv()]],
  ['memory and a Keyv', () => [memoryStore(), new Keyv()]],
  ['two Keyvs', () => [new Keyv(), new Keyv()]],
] as const;

export function twoTiers(options: Parameters<typeof createCache>[0] = {}) {
  const [fast, slow] = [memoryStore(), new Keyv()];
  return { fast, slow, cache: createCache({ stores: [fast, slow], ...options }) };
}

/** A Keyv whose adapter throws `error` from the methods named in `failing`. */
export function faultyKeyv(error = new Error('The store is down')) {
  const data = new Map();
  const failing = new Set<string>();
  const guarded = (name: 'get' | 'set' | 'delete' | 'clear') => {
    return async (...args: unknown[]) => {
      if (failing.has(name)) throw error;
      return Reflect.apply(data[name], data, args);
    };
  };
  const store = {
    get: guarded('get'),
    set: guarded('set'),
    delete: guarded('delete'),
    clear: guarded('clear'),
  };
  return { keyv: new Keyv({ store, throwOnErrors: true }), failing, data, error };
}

/** The `[name, payload]` of each of these events from now on. */
export function record(cache: ReturnType<typeof createCache>, ...names: (keyof CacheEvents)[]) {
  const events: [string, unknown][] = [];
  for (const name of names) cache.on(name, (payload) => events.push([name, payload]));
  return events;
}

export async function sorted(keys: AsyncIterable<string>): Promise<string[]> {
  const all = [];
  for await (const key of keys) all.push(key);
  return all.sort();
}

export function coded(code: string, text = '') {
  return expect.objectContaining({ code, message: expect.stringContaining(text) });
}

export function circular(): object {
  const value: Record<string, unknown> = {};
  value.self = value;
  return value;
}
