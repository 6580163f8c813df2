import { type DeserializedData, Keyv } from 'keyv';
import { checkOptions } from '../../support/validate.js';
import { ABILITIES, type Abilities } from '../../tier/abilities.js';
import type { Entry } from '../../tier/entry.js';
import { prefixPattern } from '../../tier/pattern.js';
import { fromKeyvData, toKeyvData } from '../keyv-face.js';
import { MemoryEngine } from './engine.js';
import { type MemoryStoreOptions, OPTION_NAMES, toSettings } from './options.js';
import { MemoryTier } from './tier.js';

/**
 * A bounded store in this process. It keeps references to the values that it is given, unless
 * `clone` or `freeze` is set. It is a Keyv, whose own methods work on the same entries.
 */
export function memoryStore(options: MemoryStoreOptions = {}): Keyv {
  checkOptions(options, OPTION_NAMES, 'memoryStore');
  const engine = new MemoryEngine(toSettings(options));
  const adapter = new MemoryAdapter(engine);
  const keyv = new Keyv({
    store: adapter,
    ttl: engine.settings.ttl === Infinity ? undefined : engine.settings.ttl,
    serialize: undefined,
    deserialize: undefined,
    useKeyPrefix: false,
    throwOnErrors: true,
  });
  // Keyv finds an iterator by itself only for the adapters that it knows by name.
  keyv.iterator = () => adapter.entries();
  const abilities: Abilities = {
    createTier: (context) => new MemoryTier(engine, keyv.ttl, context),
  };
  return Object.assign(keyv, { [ABILITIES]: abilities });
}

/** What Keyv's own methods call. With serialization off, they pass `{ value, expires }` as it is. */
class MemoryAdapter {
  readonly #engine: MemoryEngine;

  constructor(engine: MemoryEngine) {
    this.#engine = engine;
  }

  get(key: string): DeserializedData<unknown> | undefined {
    const now = Date.now();
    const entry = this.#engine.get(String(key), now);
    // Shown a stale entry, Keyv would delete it, though a cache may still have a use for it.
    return isFresh(entry, now) ? toKeyvData(entry) : undefined;
  }

  has(key: string): boolean {
    const now = Date.now();
    return isFresh(this.#engine.peek(String(key), now), now);
  }

  set(key: string, data: DeserializedData<unknown>): boolean {
    return this.#engine.set(String(key), fromKeyvData(data));
  }

  delete(key: string): boolean {
    const had = this.has(key);
    this.#engine.delete(String(key));
    return had;
  }

  clear(): void {
    this.#engine.clear();
  }

  disconnect(): void {
    this.#engine.unwatch(undefined);
  }

  async *entries(): AsyncGenerator<[string, unknown], void> {
    for await (const keys of this.#engine.keys(prefixPattern(''))) {
      for (const key of keys) {
        const now = Date.now();
        const entry = this.#engine.peek(key, now);
        if (isFresh(entry, now)) yield [key, this.#engine.expose(entry).value];
      }
    }
  }
}

function isFresh(entry: Entry | undefined, now: number): entry is Entry {
  return entry !== undefined && now < entry.expires;
}
