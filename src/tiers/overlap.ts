import { atEndOfTick } from '../support/timers.js';
import type { Operation } from './operations.js';

/** A smaller burst gains less from being split than its second round trip costs. */
const LEAST_BURST = 48;
/** In ms. A burst that comes alone has nothing to overlap with. */
const LONGEST_GAP = 20;

/**
 * Under a steady stream of misses all callers fall into step, and then the process and the server
 * take turns to idle. Split in two halves a step apart, each works while the other does.
 */
export class Overlap {
  #lastBurstAt = 0;

  /** Takes the part that is to go a step later out of `batch`. Usually that is none. */
  secondHalfOf<T extends { operation: Operation }>(batch: T[]): T[] {
    if (batch.length < LEAST_BURST) return [];
    if (!batch.some(({ operation }) => operation.type === 'commit')) return [];
    const now = Date.now();
    const steady = now - this.#lastBurstAt < LONGEST_GAP;
    this.#lastBurstAt = now;
    return steady ? batch.splice(batch.length >> 1) : [];
  }
}

/** A client writes to its socket in an immediate, which it has set by the end of this tick. */
export function afterNextWrite(flush: () => void): void {
  atEndOfTick(() => setImmediate(flush));
}
