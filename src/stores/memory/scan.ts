import type { Entry } from '../../tier/entry.js';
import type { Rows, Segment } from './segment.js';

/** The rows that one iteration of the event loop may visit. */
export const SLICE = 2048;

/**
 * A walk over a policy's entries that can pause while they change. It visits every key that stays
 * from its start to its end. An entry that it shows may since have been replaced or removed, and a
 * key that moves or is written again may be shown twice.
 */
export class Scan {
  readonly #segments: Segment[];
  #rows: Rows | undefined;
  #at = 0;

  constructor(segments: readonly Segment[]) {
    this.#segments = [...segments];
  }

  /** Visits the entries in the next `count` rows. Returns false once the walk is over. */
  step(count: number, visit: (key: string, entry: Entry) => void): boolean {
    for (let left = count; left > 0; ) {
      this.#rows ??= this.#segments.shift()?.rows;
      if (this.#rows === undefined) return false;
      const { keys, entries } = this.#rows;
      for (; left > 0 && this.#at < keys.length; left--, this.#at++) {
        const key = keys[this.#at];
        const entry = entries[this.#at];
        if (key !== undefined && entry !== undefined) visit(key, entry);
      }
      if (this.#at < keys.length) break;
      this.#rows = undefined;
      this.#at = 0;
    }
    return this.#rows !== undefined || this.#segments.length > 0;
  }
}
