import { LRUCache } from 'lru-cache';
import type { Entry } from '../../tier/entry.js';

const FIRST_CAPACITY = 1024;
const GROWTH = 32;
/** Passed to each read, which would otherwise make an object for its default argument. */
const NO_OPTIONS = {};

type Lru = LRUCache<string, Entry>;

/** lru-cache's own arrays. An entry keeps its slot for as long as it is in the segment. */
export interface Slots {
  readonly keyList: readonly (string | undefined)[];
  readonly valList: readonly (Entry | undefined)[];
  /** The slot of the least recently used entry. */
  readonly head: number;
}

/**
 * Entries in order of use: an lru-cache that never evicts by itself, because a policy decides that.
 *
 * lru-cache is at its smallest per entry when it allocates every slot at the start. So that an
 * empty store is cheap too, a segment starts small and moves to a larger lru-cache when it is full.
 */
export class Segment {
  readonly #max: number;
  readonly #measured: boolean;
  #lru: Lru;
  #slots: Slots;

  /** It must never be given more than `max` entries. Only a `measured` one keeps their sizes. */
  constructor(max: number, measured: boolean) {
    this.#max = max;
    this.#measured = measured;
    this.#lru = this.#allocate(FIRST_CAPACITY);
    this.#slots = slotsOf(this.#lru);
  }

  get size(): number {
    return this.#lru.size;
  }

  get bytes(): number {
    return this.#lru.calculatedSize;
  }

  /** After the segment grows, slots taken earlier show it as it was just before. */
  get slots(): Slots {
    return this.#slots;
  }

  /** The least recently used key. */
  get oldest(): string | undefined {
    return this.#slots.keyList[this.#slots.head];
  }

  get(key: string): Entry | undefined {
    return this.#lru.get(key, NO_OPTIONS);
  }

  peek(key: string): Entry | undefined {
    return this.#lru.peek(key, NO_OPTIONS);
  }

  bytesOf(key: string): number {
    return this.#measured ? (this.#lru.info(key)?.size ?? 0) : 0;
  }

  set(key: string, entry: Entry, bytes: number): void {
    if (this.#lru.size === this.#lru.max && this.#lru.max < this.#max) this.#grow();
    this.#lru.set(key, entry, this.#measured ? { size: bytes } : NO_OPTIONS);
  }

  delete(key: string): boolean {
    if (this.#lru.size !== 1) return this.#lru.delete(key);
    // Deleting the last entry makes lru-cache wipe every slot. Popping it does not.
    return this.oldest === key && this.pop() !== undefined;
  }

  /** Removes the least recently used entry. */
  pop(): Entry | undefined {
    return this.#lru.pop();
  }

  #grow(): void {
    const larger = this.#allocate(this.#lru.max * GROWTH);
    for (const [key, entry] of this.#lru.rentries() as Iterable<[string, Entry]>) {
      larger.set(key, entry, { size: this.bytesOf(key) });
    }
    this.#lru = larger;
    this.#slots = slotsOf(larger);
  }

  #allocate(capacity: number): Lru {
    const maxSize = this.#measured ? Number.MAX_SAFE_INTEGER : 0;
    return new LRUCache({ max: Math.min(capacity, this.#max), maxSize });
  }
}

/**
 * lru-cache's iterators follow the order of use, so one that is paused loses its place at the next
 * read. Work done in slices walks the slots instead. They are only read, never written.
 */
function slotsOf(lru: Lru): Slots {
  return LRUCache.unsafeExposeInternals(lru) as Slots;
}
