import { covers, type KeySelector } from '../tier/pattern.js';

/** A write of many keys that is sent a slice at a time, and what later calls have done meanwhile. */
export class SlicedWrite {
  /** Its place in call order. */
  readonly ticket: number;
  readonly #overtaken = new Set<string>();
  readonly #sweeps: KeySelector[] = [];

  constructor(ticket: number) {
    this.ticket = ticket;
  }

  /** A write of `key` with the given ticket is being sent. */
  noteWrite(key: string, ticket: number): void {
    if (ticket > this.ticket) this.#overtaken.add(key);
  }

  noteSweep(selector: KeySelector): void {
    this.#sweeps.push(selector);
  }

  /** Whether a later call has got to `key` first. */
  isOvertaken(key: string): boolean {
    return this.#overtaken.has(key) || this.#sweeps.some((selector) => covers(selector, key));
  }
}
