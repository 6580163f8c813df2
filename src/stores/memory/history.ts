/** From the TinyLFU paper and Caffeine: four counters of four bits, aged every ten cache sizes. */
const ROWS = 4;
const MAX_COUNT = 15;
const COUNTERS_PER_ENTRY = 16;
const USES_PER_AGEING = 10;

/** FNV-1a. It need not resist attack: a collision only makes one eviction a poorer choice. */
export function hashKey(key: string): number {
  let hash = 0x811c9dc5 | 0;
  for (let at = 0; at < key.length; at++) hash = Math.imul(hash ^ key.charCodeAt(at), 0x01000193);
  return hash;
}

/** An unrelated hash for each `row`, by MurmurHash3's finalizer. */
function rehash(hash: number, row: number): number {
  let mixed = hash ^ Math.imul(row, 0x9e3779b9);
  mixed = Math.imul(mixed ^ (mixed >>> 16), 0x85ebca6b);
  mixed = Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35);
  return (mixed ^ (mixed >>> 16)) >>> 1;
}

/** A count-min sketch of how often each key was used lately. */
export class FrequencySketch {
  /** Eight counters to a word. */
  readonly #words: Int32Array;
  readonly #counters: number;
  readonly #period: number;
  #uses = 0;

  constructor(capacity: number) {
    this.#counters = capacity * COUNTERS_PER_ENTRY;
    this.#words = new Int32Array(this.#counters / 8);
    this.#period = capacity * USES_PER_AGEING;
  }

  count(hash: number): number {
    let least = MAX_COUNT;
    for (let row = 0; row < ROWS; row++) {
      least = Math.min(least, this.#read(rehash(hash, row) % this.#counters));
    }
    return least;
  }

  add(hash: number): void {
    let added = false;
    for (let row = 0; row < ROWS; row++) {
      const at = rehash(hash, row) % this.#counters;
      if (this.#read(at) === MAX_COUNT) continue;
      this.#words[at >>> 3] = (this.#words[at >>> 3] ?? 0) + (1 << ((at & 7) * 4));
      added = true;
    }
    if (added && ++this.#uses >= this.#period) this.#age();
  }

  #read(at: number): number {
    return ((this.#words[at >>> 3] ?? 0) >>> ((at & 7) * 4)) & MAX_COUNT;
  }

  /** Halves every counter, so that a key that was once popular does not stay so for ever. */
  #age(): void {
    const words = this.#words;
    for (let at = 0; at < words.length; at++) words[at] = ((words[at] ?? 0) >>> 1) & 0x77777777;
    this.#uses >>>= 1;
  }
}

/** Fingerprints of about the last `capacity` evicted keys. A new one overwrites whatever it meets. */
export class Ghosts {
  readonly #prints: Uint16Array;

  constructor(capacity: number) {
    this.#prints = new Uint16Array(capacity);
  }

  add(hash: number): void {
    this.#prints[this.#positionOf(hash)] = fingerprint(hash);
  }

  /** Whether the key was here. If so, it is forgotten. */
  take(hash: number): boolean {
    const position = this.#positionOf(hash);
    if (this.#prints[position] !== fingerprint(hash)) return false;
    this.#prints[position] = 0;
    return true;
  }

  #positionOf(hash: number): number {
    return rehash(hash, ROWS) % this.#prints.length;
  }
}

/** Never 0, which marks an empty position. */
function fingerprint(hash: number): number {
  return hash & 0xffff || 1;
}
