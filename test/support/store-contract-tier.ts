// Shorthand for tests that talk to a tier without a cache in front of it.
import type { Keyv } from 'keyv';
import { onTestFinished } from 'vitest';
import { createKeyvTier, toKeyv } from '../../src/stores/keyv/index.js';
import { abilitiesOf } from '../../src/tier/abilities.js';
import { createEntry, type Entry } from '../../src/tier/entry.js';
import type { Operation, Snapshot } from '../../src/tier/operations.js';
import type { AsyncTier } from '../../src/tier/tier.js';

export async function collect<T>(steps: AsyncIterable<T[]> | undefined): Promise<T[]> {
  const all: T[] = [];
  for await (const step of steps ?? []) all.push(...step);
  return all.sort();
}

/** The store's tier, closed when the test ends. `errors` holds what it reported by itself. */
export function openTier(store: unknown) {
  const errors: unknown[] = [];
  const keyv: Keyv = toKeyv(store, 0);
  const context = {
    processId: 'test',
    broadcast: false,
    timeout: 500,
    onError: (error: unknown) => void errors.push(error),
    onDrop() {},
  };
  const tier = (abilitiesOf(keyv)?.createTier(context) ??
    createKeyvTier(keyv, context)) as AsyncTier;
  onTestFinished(() => tier.close());

  const put = (key: string, entry: Entry): Operation => ({
    type: 'set',
    key,
    packed: tier.pack(key, entry),
  });
  const set = (key: string, value: unknown, ttl = Infinity): Operation =>
    put(key, createEntry(value, Date.now() + ttl));
  return {
    tier,
    errors,
    put,
    set,
    del: (key: string): Operation => ({ type: 'delete', key }),
    swap: (key: string, version: string | undefined, value?: unknown): Operation => ({
      type: 'swap',
      key,
      version,
      packed: value === undefined ? undefined : tier.pack(key, createEntry(value, Infinity)),
    }),
    inspect: async (key: string) => (await tier.apply([{ type: 'inspect', key }]))[0] as Snapshot,
    /** Sets each key to its own name. */
    fill: (keys: string[], ttl?: number) => tier.apply(keys.map((key) => set(key, key, ttl))),
    /** The values, with the code of each error in place of the error. */
    values: async (...keys: string[]) =>
      (await tier.read(keys)).map((result) =>
        result instanceof Error ? Reflect.get(result, 'code') : result?.value,
      ),
    async clear() {
      for await (const _ of tier.clear());
    },
  };
}
