import { LRUCache } from 'lru-cache';

/** A request or a reply of this size is expected to travel well within the timeout. */
export const BATCH_BYTES = 128 * 1024;
/** Past that, each of this many bytes earns one more ms: a link of 1 MB/s is still a working one. */
const BYTES_PER_MS = 1000;
const DECAY = 0.95;
const MAX_LARGE_KEYS = 10_000;

/** How much longer than the timeout a store may be silent while `bytes` travel, in ms. */
export function allowanceFor(bytes: number): number {
  return bytes > BATCH_BYTES ? (bytes - BATCH_BYTES) / BYTES_PER_MS : 0;
}

/** What is known of the sizes of a tier's values, for stores whose replies cannot be watched. */
export class ValueSizes {
  /** About the largest of the last few dozen values, in bytes. */
  recent = 0;
  /** The keys whose values were last seen to be large. */
  #sizes: LRUCache<string, number> | undefined;

  /** 0 for a key that is not known to be large. */
  sizeOf(key: string): number {
    return this.#sizes?.get(key) ?? 0;
  }

  note(key: string, bytes: number): void {
    if (bytes > 0) this.recent = Math.max(Math.min(bytes, BATCH_BYTES), this.recent * DECAY);
    if (bytes <= BATCH_BYTES) return void this.#sizes?.delete(key);
    this.#sizes ??= new LRUCache({ maxSize: MAX_LARGE_KEYS, sizeCalculation: () => 1 });
    this.#sizes.set(key, bytes);
  }
}
