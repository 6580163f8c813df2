import { setImmediate as nextIteration } from 'node:timers/promises';
import { TierError } from '../../support/errors.js';
import { isBusy } from './driver.js';

const MAX_WAITING = 10_000;
/** How long work may hold the thread before other callbacks may run, in ms. */
const TIME_PER_ITERATION = 10;
const LONGEST_PAUSE = 4;

interface Job {
  run(): void;
  reject(error: unknown): void;
  readonly deadline: number;
}

/**
 * Runs jobs in order, and tries again while another process has the lock. SQLite's own busy timeout
 * would sleep on the event loop's thread; this one sleeps on a timer.
 */
export class LockQueue {
  readonly #busyTimeout: number;
  #jobs: Job[] = [];
  #timer: NodeJS.Timeout | undefined;
  /** Set from the first job of an iteration of the event loop until the next. */
  #iterationEnds: number | undefined;
  /** True if jobs were left for the next iteration. */
  #yielded = false;

  constructor(busyTimeout: number) {
    this.#busyTimeout = busyTimeout;
  }

  /** `work` runs at once if it can. When it fails as busy, it must have changed nothing. */
  run<T>(work: () => T): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.#jobs.length >= MAX_WAITING) {
        const message = `${MAX_WAITING} calls already wait for the lock of the SQLite database.`;
        throw new TierError('TIER_OVERFLOW', message);
      }
      const deadline = performance.now() + this.#busyTimeout;
      if (this.#jobs.push({ run: () => resolve(work()), reject, deadline }) === 1) this.#drain();
    });
  }

  abandon(): void {
    clearTimeout(this.#timer);
    for (const job of this.#jobs.splice(0)) {
      job.reject(new TierError('TIER_CLOSED', 'The SQLite store was closed.'));
    }
  }

  #drain(): void {
    for (let job = this.#jobs[0]; job && this.#hasTime(); job = this.#jobs[0]) {
      if (!this.#settle(job)) {
        // The pause is random, so that waiting processes do not all retry at the same moment.
        this.#timer = setTimeout(() => this.#drain(), 1 + Math.random() * LONGEST_PAUSE);
        return;
      }
      this.#jobs.shift();
    }
  }

  /**
   * Whether this iteration of the event loop has time for another job. The time is counted across calls,
   * because a loop that awaits one call after another would otherwise never let timers or I/O run.
   */
  #hasTime(): boolean {
    const now = performance.now();
    if (this.#iterationEnds === undefined) {
      this.#iterationEnds = now + TIME_PER_ITERATION;
      void nextIteration().then(() => {
        this.#iterationEnds = undefined;
        if (this.#yielded) this.#drain();
      });
    }
    this.#yielded = now > this.#iterationEnds;
    return !this.#yielded;
  }

  #settle(job: Job): boolean {
    try {
      job.run();
    } catch (cause) {
      if (!isBusy(cause)) job.reject(cause);
      else if (performance.now() < job.deadline) return false;
      else job.reject(this.#stillLocked(cause));
    }
    return true;
  }

  #stillLocked(cause: unknown): TierError {
    return new TierError(
      'TIER_TIMEOUT',
      `The SQLite database stayed locked for ${this.#busyTimeout} ms. ` +
        'End the long transaction that holds it, or raise busyTimeout.',
      { cause },
    );
  }
}
