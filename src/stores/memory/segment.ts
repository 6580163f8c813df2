import type { Entry } from '../../tier/entry.js';

const FIRST_CAPACITY = 1024;
const GROWTH = 4;
/** This slot holds no entry. It closes the ring: the oldest entry follows it, the newest precedes it. */
const END = 0;

/** An entry keeps its slot for as long as it is in the segment. A free slot holds undefined. */
export interface Slots {
  readonly keys: readonly (string | undefined)[];
  readonly entries: readonly (Entry | undefined)[];
}

/**
 * Entries in order of use. It never evicts by itself, because a policy decides that.
 *
 * It is a linked list in arrays, as lru-cache is. That library's iterators follow the order of use,
 * so one that is paused loses its place at the next read. Work done in slices walks the slots instead.
 */
export class Segment {
  readonly #max: number;
  readonly #slotOf = new Map<string, number>();
  readonly #keys: (string | undefined)[] = [undefined];
  readonly #entries: (Entry | undefined)[] = [undefined];
  readonly slots: Slots = { keys: this.#keys, entries: this.#entries };
  #newer = new Int32Array(1);
  #older = new Int32Array(1);
  #sizes: Float64Array | undefined;
  #bytes = 0;
  /** The first of the free slots, which are chained through `#newer`. */
  #free = END;

  /** It must never be given more than `max` entries. Only a `measured` one keeps their sizes. */
  constructor(max: number, measured: boolean) {
    this.#max = max;
    this.#sizes = measured ? new Float64Array(1) : undefined;
  }

  get size(): number {
    return this.#slotOf.size;
  }

  get bytes(): number {
    return this.#bytes;
  }

  /** The least recently used key. */
  get oldest(): string | undefined {
    return this.#keys[this.#newer[END] as number];
  }

  get(key: string): Entry | undefined {
    const slot = this.#slotOf.get(key);
    if (slot === undefined) return undefined;
    this.#unlink(slot);
    this.#linkAsNewest(slot);
    return this.#entries[slot];
  }

  peek(key: string): Entry | undefined {
    return this.#entries[this.#slotOf.get(key) ?? END];
  }

  bytesOf(key: string): number {
    return this.#sizes?.[this.#slotOf.get(key) ?? END] ?? 0;
  }

  set(key: string, entry: Entry, bytes: number): void {
    let slot = this.#slotOf.get(key);
    if (slot === undefined) {
      if (this.#free === END) this.#grow();
      slot = this.#free;
      this.#free = this.#newer[slot] as number;
      this.#slotOf.set(key, slot);
      this.#keys[slot] = key;
    } else {
      this.#unlink(slot);
    }
    this.#linkAsNewest(slot);
    this.#entries[slot] = entry;
    this.#resize(slot, bytes);
  }

  delete(key: string): boolean {
    return this.#remove(this.#slotOf.get(key) ?? END) !== undefined;
  }

  /** Removes the least recently used entry. */
  pop(): Entry | undefined {
    return this.#remove(this.#newer[END] as number);
  }

  #remove(slot: number): Entry | undefined {
    if (slot === END) return undefined;
    const entry = this.#entries[slot];
    this.#slotOf.delete(this.#keys[slot] as string);
    this.#keys[slot] = undefined;
    this.#entries[slot] = undefined;
    this.#resize(slot, 0);
    this.#unlink(slot);
    this.#newer[slot] = this.#free;
    this.#free = slot;
    return entry;
  }

  #unlink(slot: number): void {
    const newer = this.#newer[slot] as number;
    const older = this.#older[slot] as number;
    this.#newer[older] = newer;
    this.#older[newer] = older;
  }

  #linkAsNewest(slot: number): void {
    const newest = this.#older[END] as number;
    this.#newer[newest] = slot;
    this.#older[slot] = newest;
    this.#newer[slot] = END;
    this.#older[END] = slot;
  }

  #resize(slot: number, bytes: number): void {
    if (this.#sizes === undefined) return;
    this.#bytes += bytes - (this.#sizes[slot] as number);
    this.#sizes[slot] = bytes;
  }

  #grow(): void {
    const first = this.#keys.length;
    const length = 1 + Math.min(Math.max(FIRST_CAPACITY, (first - 1) * GROWTH), this.#max);
    this.#keys.length = length;
    this.#entries.length = length;
    this.#newer = copyInto(new Int32Array(length), this.#newer);
    this.#older = copyInto(new Int32Array(length), this.#older);
    this.#sizes &&= copyInto(new Float64Array(length), this.#sizes);
    for (let slot = first; slot < length - 1; slot++) this.#newer[slot] = slot + 1;
    this.#free = first;
  }
}

function copyInto<List extends Int32Array | Float64Array>(
  larger: List,
  list: ArrayLike<number>,
): List {
  larger.set(list);
  return larger;
}
