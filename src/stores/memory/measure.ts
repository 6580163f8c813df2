import { types } from 'node:util';
import type { Entry } from '../../tier/entry.js';
import type { Segment } from './segment.js';

/** What the store itself spends on an entry. This and the rest follow 64-bit V8. */
export const ENTRY_OVERHEAD = 140;
const WORD = 8;
const STRING_HEADER = 16;
const OBJECT_HEADER = 24;
const BOXED_NUMBER = 16;
const COLLECTION_HEADER = 150;
const COLLECTION_ROW = 36;
const BINARY_HEADER = 100;
const TWO_BYTE = /[\u0100-\uffff]/;

const SHORTEST_SLICE = 13;

const SAMPLES = 256;
/** Bounds the time of one `sampleBytes`, however large the values are. */
const SAMPLE_PARTS = 50_000;

/** Estimated bytes of a key, its value and its extras. It stops counting once past `limit`. */
export function measure(key: string, entry: Entry, limit: number): number {
  const tally = new Tally(limit, Infinity);
  tally.addEntry(key, entry);
  return tally.bytes;
}

/** The same text, of the size that `measure` counts. In V8 a slice keeps the whole string alive. */
export function detach(text: string): string {
  if (text.length < SHORTEST_SLICE) return text;
  const encoding = TWO_BYTE.test(text) ? 'utf16le' : 'latin1';
  return Buffer.from(text, encoding).toString(encoding);
}

/** Estimated bytes of a segment whose entries were not measured, from an even sample of them. */
export function sampleBytes(segment: Segment): number {
  if (segment.size === 0) return 0;
  const { keys, entries } = segment.rows;
  const stride = Math.ceil(segment.size / SAMPLES);
  const tally = new Tally(Infinity, SAMPLE_PARTS);
  let taken = 0;
  for (let at = 0; at < keys.length && taken < segment.size && !tally.spent; at++) {
    const key = keys[at];
    const entry = entries[at];
    if (key === undefined || entry === undefined) continue;
    tally.addEntry(key, entry);
    taken++;
    at += stride - 1;
  }
  return Math.round((tally.bytes / taken + ENTRY_OVERHEAD) * segment.size);
}

class Tally {
  bytes = 0;
  readonly #maxBytes: number;
  #partsLeft: number;
  /** The entry's objects, each counted once. A Set's loop also reaches what is added during it. */
  #objects: Set<object> | undefined;

  constructor(maxBytes: number, maxParts: number) {
    this.#maxBytes = maxBytes;
    this.#partsLeft = maxParts;
  }

  get spent(): boolean {
    return this.bytes > this.#maxBytes || this.#partsLeft <= 0;
  }

  addEntry(key: string, entry: Entry): void {
    this.#objects = undefined as Set<object> | undefined;
    this.#add(key);
    this.#add(entry.value);
    this.#add(entry.extras);
    for (const object of this.#objects ?? []) {
      if (this.spent) return;
      try {
        this.#addObject(object);
      } catch {
        // A getter that throws hides its part from the estimate, and is no reason to refuse a value.
      }
    }
  }

  #add(part: unknown): void {
    this.#partsLeft--;
    if (typeof part === 'string') {
      this.bytes += STRING_HEADER + part.length * (TWO_BYTE.test(part) ? 2 : 1);
    } else if (typeof part === 'number') {
      if (part !== (part | 0)) this.bytes += BOXED_NUMBER;
    } else if (typeof part === 'bigint') {
      this.bytes += BOXED_NUMBER + Math.ceil(part.toString(16).length / 2);
    } else if (typeof part === 'object' && part !== null) {
      this.#objects ??= new Set();
      this.#objects.add(part);
    }
  }

  #addObject(object: object): void {
    if (Array.isArray(object)) {
      this.#addAll(object, 2 * OBJECT_HEADER + object.length * WORD);
    } else if (Object.getPrototypeOf(object) === Object.prototype) {
      this.#addFields(object);
    } else if (ArrayBuffer.isView(object) && object.buffer.byteLength > Buffer.poolSize) {
      // A view keeps its whole buffer. Node's pool is not counted, since many Buffers share it.
      this.#add(object.buffer);
    } else if (ArrayBuffer.isView(object) || types.isAnyArrayBuffer(object)) {
      this.bytes += BINARY_HEADER + object.byteLength;
    } else if (types.isMap(object) || types.isSet(object)) {
      this.#addAll(object.values(), COLLECTION_HEADER + object.size * COLLECTION_ROW);
      if (types.isMap(object)) this.#addAll(object.keys(), 0);
    } else {
      this.#addFields(object);
    }
  }

  #addFields(object: object): void {
    const fields = Object.values(object);
    this.#addAll(fields, OBJECT_HEADER + fields.length * WORD);
  }

  #addAll(parts: Iterable<unknown>, own: number): void {
    this.bytes += own;
    for (const part of parts) {
      if (this.spent) return;
      this.#add(part);
    }
  }
}
