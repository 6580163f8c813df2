import type { Keyv } from 'keyv';
import { ignore } from '../../../support/errors.js';
import type { Abilities } from '../../../tier/abilities.js';
import { createEntry, keptUntil } from '../../../tier/entry.js';
import { prefixPattern } from '../../../tier/pattern.js';
import type { SyncTier } from '../../../tier/tier.js';
import { prefixOf } from '../shape.js';
import { createKeyMapper, originalKey } from '../stored-keys.js';
import { toStoredValue } from '../stored-values.js';
import type { AdapterProfile } from './profile.js';

/** What the Keyv gave the adapter, as opposed to an entry from before the store was customised. */
class KeyvRow {
  constructor(readonly data: unknown) {}
}

/**
 * The adapter of a default store that has been customised. It keeps the Keyv's rows, serialized or
 * not, in the same bounded memory, and shows the earlier entries as rows too.
 */
export class DefaultStoreAdapter {
  namespace: string | undefined;
  readonly profile: AdapterProfile = { inProcess: true, ownsData: true, list: () => this.#list() };
  readonly #keyv: Keyv;
  readonly #memory: SyncTier;
  #prefix = 'keyv:';

  constructor(keyv: Keyv, abilities: Abilities) {
    const context = { processId: '', broadcast: false, timeout: Infinity };
    this.#keyv = keyv;
    this.#memory = abilities.createTier({
      ...context,
      onError: ignore,
      onDrop: ignore,
    }) as SyncTier;
  }

  get(stored: string): unknown {
    const entry = this.#memory.get(this.#cacheKey(stored), Date.now());
    if (entry === undefined) return undefined;
    if (entry.value instanceof KeyvRow) return entry.value.data;
    const until = keptUntil(entry);
    return { value: toStoredValue(entry), expires: until === Infinity ? undefined : until };
  }

  set(stored: string, data: unknown, ttl?: number): boolean {
    const key = this.#cacheKey(stored);
    const entry = createEntry(new KeyvRow(data), ttl ? Date.now() + ttl : Infinity);
    const packed = this.#memory.pack(key, entry);
    if (packed !== undefined) this.#memory.put(key, packed);
    return packed !== undefined;
  }

  delete(stored: string): boolean {
    const had = this.get(stored) !== undefined;
    this.#memory.delete(this.#cacheKey(stored));
    return had;
  }

  clear(): void {
    this.#memory.clear();
  }

  disconnect(): void {
    this.#memory.close();
  }

  async *rows(): AsyncGenerator<[string, unknown], void> {
    for await (const keys of this.#list()) {
      for (const key of keys) {
        const row = this.get(this.#prefix + key);
        if (row !== undefined) yield [this.#prefix + key, row];
      }
    }
  }

  async *#list(): AsyncIterable<string[]> {
    this.#followNamespace();
    const storedKey = createKeyMapper(this.#keyv, this.profile);
    for await (const keys of this.#memory.keys(prefixPattern(''))) {
      yield keys.map((key) => storedKey(key) as string);
    }
  }

  #cacheKey(stored: string): string {
    this.#followNamespace();
    return originalKey(stored.slice(this.#prefix.length));
  }

  /** The memory holds keys without their prefix, so it serves one namespace at a time. */
  #followNamespace(): void {
    const prefix = prefixOf(this.#keyv);
    if (prefix !== this.#prefix) this.#memory.clear();
    this.#prefix = prefix;
  }
}
