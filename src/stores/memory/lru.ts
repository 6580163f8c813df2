import type { Entry } from '../../tier/entry.js';
import { type Bounds, type EvictionPolicy, evictOldest, type OnEvict } from './policy.js';
import { Segment } from './segment.js';

/** Evicts the least recently used entry. */
export class LruPolicy implements EvictionPolicy {
  readonly segments: readonly Segment[];
  readonly #all: Segment;
  readonly #bounds: Bounds;
  readonly #onEvict: OnEvict;

  constructor(bounds: Bounds, onEvict: OnEvict) {
    // One spare row, because a write goes in before the oldest entry goes out.
    this.#all = new Segment(bounds.max + 1, bounds.measured);
    this.segments = [this.#all];
    this.#bounds = bounds;
    this.#onEvict = onEvict;
  }

  get(key: string): Entry | undefined {
    return this.#all.get(key);
  }

  peek(key: string): Entry | undefined {
    return this.#all.peek(key);
  }

  set(key: string, entry: Entry, bytes: number): void {
    const all = this.#all;
    all.set(key, entry, bytes);
    while (all.size > this.#bounds.max || all.bytes > this.#bounds.maxBytes) {
      evictOldest(all, this.#onEvict);
    }
  }

  delete(key: string): boolean {
    return this.#all.delete(key);
  }
}
