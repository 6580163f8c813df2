import { atEndOfTick } from '../support/timers.js';
import type { Operation } from '../tier/operations.js';

/** A smaller burst gains less from being split than its second round trip costs. */
const LEAST_BURST = 48;
/** Bursts are steady after this many in a row, each within so many ms of the last. */
const STEADY_BURSTS = 4;
const LONGEST_GAP = 20;

/**
 * Under a steady stream of `wrap` calls all callers fall into step, and then the process and the
 * server take turns to idle. Split in two halves a step apart, each works while the other does.
 * A burst that comes alone has nothing to overlap with, and stays whole.
 */
export class Overlap {
  #lastBurstAt = 0;
  #streak = 0;

  /** Takes the part that is to go a step later out of `batch`. Usually that is none. */
  secondHalfOf<T extends { operation: Operation }>(batch: T[]): T[] {
    if (batch.length < LEAST_BURST) return [];
    if (!batch.some(({ operation: { type } }) => type === 'acquire' || type === 'commit'))
      return [];
    const now = Date.now();
    this.#streak = now - this.#lastBurstAt < LONGEST_GAP ? this.#streak + 1 : 0;
    this.#lastBurstAt = now;
    return this.#streak < STEADY_BURSTS ? [] : batch.splice(batch.length >> 1);
  }
}

/** A client writes to its socket in an immediate, which it has set by the end of this tick. */
export function afterNextWrite(flush: () => void): void {
  atEndOfTick(() => setImmediate(flush));
}
