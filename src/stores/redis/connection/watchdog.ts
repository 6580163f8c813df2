const TICK = 250;

/** The commands that were sent in the same stretch of time. */
export interface Cohort {
  pending: number;
}

/**
 * Notices a connection that has stopped answering, with one timer for all commands.
 *
 * It follows the oldest commands only, so that the other nodes of a cluster cannot hide a silent
 * one. It counts ticks rather than time, so a stall of our own event loop is not a silence.
 */
export class Watchdog {
  readonly #limit: () => number;
  readonly #onSilence: (ms: number) => void;
  #older: Cohort = { pending: 0 };
  #newer: Cohort = { pending: 0 };
  #lastPending = 0;
  #silence = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(limit: () => number, onSilence: (ms: number) => void) {
    this.#limit = limit;
    this.#onSilence = onSilence;
  }

  /** Counts a command. The caller takes it off the cohort when it settles. */
  sent(): Cohort {
    this.#timer ??= setInterval(() => this.#tick(), TICK).unref();
    this.#newer.pending++;
    return this.#newer;
  }

  stop(): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
  }

  #tick(): void {
    if (this.#older.pending === 0) {
      this.#older = this.#newer;
      this.#newer = { pending: 0 };
      this.#lastPending = 0;
      if (this.#older.pending === 0) this.stop();
    }
    this.#silence = this.#older.pending === this.#lastPending ? this.#silence + TICK : 0;
    this.#lastPending = this.#older.pending;
    if (this.#lastPending > 0 && this.#silence >= this.#limit()) this.#onSilence(this.#silence);
  }
}
