import { type MemoryStoreOptions, memoryStore } from '../../../src/stores/memory/index.js';
import { abilitiesOf } from '../../../src/tier/abilities.js';
import { createEntry } from '../../../src/tier/entry.js';
import { parsePattern } from '../../../src/tier/pattern.js';
import type { SyncTier } from '../../../src/tier/tier.js';

/** A tier on a memory store, with short ways to use it and a record of what it dropped. */
export function openTier(options: MemoryStoreOptions = {}, store = memoryStore(options)) {
  const drops: string[] = [];
  const tier = abilitiesOf(store)?.createTier({
    processId: 'test',
    broadcast: false,
    timeout: Infinity,
    onError() {},
    onDrop: (key, _, reason) => drops.push(`${reason} ${key}`),
  }) as SyncTier;

  function put(key: string, value: unknown = key, ttl = Infinity): boolean {
    const packed = tier.pack(key, createEntry(value, Date.now() + ttl));
    if (packed) tier.put(key, packed);
    return packed !== undefined;
  }

  return {
    store,
    tier,
    drops,
    put,
    get: (key: string) => tier.get(key, Date.now())?.value,
    fill(prefix: string, count: number, ttl = Infinity): void {
      for (let at = 0; at < count; at++) put(prefix + at, at, ttl);
    },
    async keys(pattern = '*'): Promise<string[]> {
      const all = [];
      for await (const batch of tier.keys(parsePattern(pattern))) all.push(...batch);
      return all.sort();
    },
    async remove(pattern: string): Promise<string[]> {
      const all: string[] = [];
      await tier.deleteMatching(parsePattern(pattern), (keys) => all.push(...keys));
      return all.sort();
    },
  };
}
