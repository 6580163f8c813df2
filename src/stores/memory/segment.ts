import type { Entry } from '../../tier/entry.js';

const FIRST_CAPACITY = 1024;
const GROWTH = 4;
/** This row holds no entry. It closes the ring: the oldest entry follows it, the newest precedes it. */
const END = 0;

/** An entry keeps its row for as long as it is in the segment. A free row holds undefined. */
export interface Rows {
  readonly keys: readonly (string | undefined)[];
  readonly entries: readonly (Entry | undefined)[];
}

/**
 * Entries in order of use. It never evicts by itself, because a policy decides that.
 *
 * It is a linked list in arrays, as lru-cache is. That library's iterators follow the order of use,
 * so one that is paused loses its place at the next read. Work done in slices walks the rows instead.
 */
export class Segment {
  readonly #max: number;
  readonly #rowOf = new Map<string, number>();
  readonly #keys: (string | undefined)[] = [undefined];
  readonly #entries: (Entry | undefined)[] = [undefined];
  readonly rows: Rows = { keys: this.#keys, entries: this.#entries };
  #newer = new Int32Array(1);
  #older = new Int32Array(1);
  #sizes: Float64Array | undefined;
  #bytes = 0;
  /** The first of the free rows, which are chained through `#newer`. */
  #free = END;

  /** It must never be given more than `max` entries. Only a `measured` one keeps their sizes. */
  constructor(max: number, measured: boolean) {
    this.#max = max;
    this.#sizes = measured ? new Float64Array(1) : undefined;
  }

  get size(): number {
    return this.#rowOf.size;
  }

  get bytes(): number {
    return this.#bytes;
  }

  /** The least recently used key. */
  get oldest(): string | undefined {
    return this.#keys[this.#newer[END] as number];
  }

  get(key: string): Entry | undefined {
    const row = this.#rowOf.get(key);
    if (row === undefined) return undefined;
    this.#unlink(row);
    this.#linkAsNewest(row);
    return this.#entries[row];
  }

  peek(key: string): Entry | undefined {
    return this.#entries[this.#rowOf.get(key) ?? END];
  }

  bytesOf(key: string): number {
    return this.#sizes?.[this.#rowOf.get(key) ?? END] ?? 0;
  }

  set(key: string, entry: Entry, bytes: number): void {
    let row = this.#rowOf.get(key);
    if (row === undefined) {
      if (this.#free === END) this.#grow();
      row = this.#free;
      this.#free = this.#newer[row] as number;
      this.#rowOf.set(key, row);
      this.#keys[row] = key;
    } else {
      this.#unlink(row);
    }
    this.#linkAsNewest(row);
    this.#entries[row] = entry;
    this.#resize(row, bytes);
  }

  delete(key: string): boolean {
    return this.#remove(this.#rowOf.get(key) ?? END) !== undefined;
  }

  /** Removes the least recently used entry. */
  pop(): Entry | undefined {
    return this.#remove(this.#newer[END] as number);
  }

  #remove(row: number): Entry | undefined {
    if (row === END) return undefined;
    const entry = this.#entries[row];
    this.#rowOf.delete(this.#keys[row] as string);
    this.#keys[row] = undefined;
    this.#entries[row] = undefined;
    this.#resize(row, 0);
    this.#unlink(row);
    this.#newer[row] = this.#free;
    this.#free = row;
    return entry;
  }

  #unlink(row: number): void {
    const newer = this.#newer[row] as number;
    const older = this.#older[row] as number;
    this.#newer[older] = newer;
    this.#older[newer] = older;
  }

  #linkAsNewest(row: number): void {
    const newest = this.#older[END] as number;
    this.#newer[newest] = row;
    this.#older[row] = newest;
    this.#newer[row] = END;
    this.#older[END] = row;
  }

  #resize(row: number, bytes: number): void {
    if (this.#sizes === undefined) return;
    this.#bytes += bytes - (this.#sizes[row] as number);
    this.#sizes[row] = bytes;
  }

  #grow(): void {
    const first = this.#keys.length;
    const length = 1 + Math.min(Math.max(FIRST_CAPACITY, (first - 1) * GROWTH), this.#max);
    this.#keys.length = length;
    this.#entries.length = length;
    this.#newer = copyInto(new Int32Array(length), this.#newer);
    this.#older = copyInto(new Int32Array(length), this.#older);
    this.#sizes &&= copyInto(new Float64Array(length), this.#sizes);
    for (let row = first; row < length - 1; row++) this.#newer[row] = row + 1;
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
