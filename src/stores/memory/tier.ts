import type { Entry } from '../../tier/entry.js';
import type { Packed } from '../../tier/operations.js';
import type { KeyPattern } from '../../tier/pattern.js';
import type { SyncTier, TierContext } from '../../tier/tier.js';
import { clone } from './clone.js';
import type { MemoryEngine, Watcher } from './engine.js';

/** One cache's view of a memory store. */
export class MemoryTier implements SyncTier {
  readonly kind = 'memory';
  readonly sync = true;
  readonly defaultTtl: number | undefined;
  /** With `clone`, makes a copy for each caller who shares a load. Throws a ValueError. */
  readonly copy: ((value: unknown) => unknown) | undefined;
  readonly #engine: MemoryEngine;
  readonly #watcher: Watcher;

  constructor(engine: MemoryEngine, defaultTtl: number | undefined, context: TierContext) {
    this.defaultTtl = defaultTtl;
    this.copy = engine.settings.clone ? clone : undefined;
    this.#engine = engine;
    this.#watcher = { onDrop: (key, entry, reason) => context.onDrop(key, entry, reason) };
    engine.watch(this.#watcher);
  }

  get(key: string, now: number): Entry | undefined {
    return this.#engine.get(key, now);
  }

  pack(key: string, entry: Entry): Packed | undefined {
    return this.#engine.pack(key, entry);
  }

  put(key: string, packed: Packed): void {
    this.#engine.put(key, packed);
  }

  delete(key: string): void {
    this.#engine.delete(key);
  }

  clear(): void {
    this.#engine.clear();
  }

  deleteMatching(pattern: KeyPattern, removed: (keys: string[]) => void): Promise<void> {
    return this.#engine.deleteMatching(pattern, removed);
  }

  keys(pattern: KeyPattern): AsyncIterable<string[]> {
    return this.#engine.keys(pattern);
  }

  usage(): { entries: number; bytes: number } {
    return { entries: this.#engine.size, bytes: this.#engine.bytes };
  }

  close(): void {
    this.#engine.unwatch(this.#watcher);
  }
}
