import { atEndOfTick, inBackground, startTimer } from '../support/timers.js';
import type { Deadline } from '../tier/tier.js';

/** A stall of our own event loop uses up one slice of the timeout, however long it lasts. */
const SLICES = 10;
/** A timer that is late by more than this many ms was held up by our own code. */
const TIMER_DRIFT = 4;
/** How many timeouts a request may last while the store answers only requests made after it. */
const OVERTAKEN_TIMEOUTS = 20;

/** A request or a reply of this size is expected to travel well within the timeout. */
export const BATCH_BYTES = 128 * 1024;
/** Past that, each of this many bytes earns one more ms: a link of 1 MB/s is still a working one. */
const BYTES_PER_MS = 1000;

/** How much longer than the timeout a store may be silent while `bytes` travel, in ms. */
export function allowanceFor(bytes: number): number {
  return bytes > BATCH_BYTES ? (bytes - BATCH_BYTES) / BYTES_PER_MS : 0;
}

/** A request that the store has yet to answer. */
export class Wait implements Deadline {
  /** How much longer than the timeout it may be silent, in ms, because it is large. */
  extra: number;
  /** Whether a later request has been answered first. Only the oldest is ever marked. */
  overtaken = false;
  pending = true;
  older: Wait | undefined;
  newer: Wait | undefined;
  readonly since: number;
  readonly expire: () => void;
  readonly #watch: SilenceWatch;

  constructor(watch: SilenceWatch, expire: () => void, extra: number) {
    this.#watch = watch;
    this.since = watch.now();
    this.expire = expire;
    this.extra = extra;
  }

  left(): number {
    return this.pending ? this.#watch.expiryOf(this, this.extra) - this.#watch.now() : 0;
  }

  extend(ms: number): void {
    if (this.pending) this.extra += Math.max(0, ms - this.left());
  }
}

/**
 * Gives up on requests when their store has been silent for `timeout` ms. Any answer, and any byte
 * that `progress` counts, starts the time afresh for all of them, so a long queue or a long reply on
 * a working store never times out. One timer serves all requests.
 *
 * It has a clock of its own, which stands still while our event loop is blocked.
 */
export class SilenceWatch {
  readonly #timeout: number;
  readonly #slice: number;
  readonly #progress: (() => number) | undefined;
  #oldest: Wait | undefined;
  #newest: Wait | undefined;
  #timer: NodeJS.Timeout | undefined;
  #starting = false;
  /** Our clock at the last tick, `performance.now()` then, and the delay of the timer since. */
  #clock = 0;
  #tickedAt = 0;
  #delay = 0;
  #lastProgress = 0;
  #heardAt = 0;
  /** When the oldest request was last answered, which shows that the store's queue moves. */
  #advancedAt = 0;

  /** `progress` gives a number that changes whenever bytes arrive. */
  constructor(timeout: number, progress?: () => number) {
    this.#timeout = timeout;
    this.#slice = Math.max(1, Math.floor(timeout / SLICES));
    this.#progress = progress;
  }

  /** Call it as the request leaves, and pass the result to `end` when the request settles. */
  start(expire: () => void, extra = 0): Wait {
    const wait = new Wait(this, expire, extra);
    wait.older = this.#newest;
    if (this.#newest === undefined) this.#oldest = wait;
    else this.#newest.newer = wait;
    this.#newest = wait;
    if (this.#timer === undefined && !this.#starting && this.#timeout !== Infinity) {
      // Most requests to a store in this process end within their tick, and never need a timer.
      this.#starting = true;
      atEndOfTick(() => this.#startClock());
    }
    return wait;
  }

  /** `answered` is false for a failure, which shows no life. Returns false if it had expired. */
  end(wait: Wait, answered: boolean): boolean {
    if (answered) {
      this.#heardAt = this.now();
      const oldest = this.#oldest;
      if (oldest === wait) this.#advancedAt = this.#heardAt;
      else if (oldest !== undefined && wait.pending) oldest.overtaken = true;
    }
    return this.#remove(wait);
  }

  /** Expires every request now, and leaves no timer. */
  stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    for (let wait = this.#oldest; wait !== undefined; wait = this.#oldest) {
      this.#remove(wait);
      wait.expire();
    }
  }

  now(): number {
    if (this.#timer === undefined) return this.#clock;
    return this.#clock + Math.min(performance.now() - this.#tickedAt, this.#delay + TIMER_DRIFT);
  }

  /** How long the store has been silent while it owed this answer. */
  silenceOf(wait: Wait): number {
    return this.now() - Math.max(wait.since, this.#heardAt);
  }

  /** When `wait` expires on our clock, if nothing more is heard. */
  expiryOf(wait: Wait, extra: number): number {
    const silent = Math.max(wait.since, this.#heardAt) + this.#timeout;
    if (!wait.overtaken) return silent + extra;
    const stuck = Math.max(wait.since, this.#advancedAt) + OVERTAKEN_TIMEOUTS * this.#timeout;
    return Math.min(silent, stuck) + extra;
  }

  #remove(wait: Wait): boolean {
    if (!wait.pending) return false;
    const { older, newer } = wait;
    if (older === undefined) this.#oldest = newer;
    else older.newer = newer;
    if (newer === undefined) this.#newest = older;
    else newer.older = older;
    wait.older = wait.newer = undefined;
    wait.pending = false;
    return true;
  }

  #startClock(): void {
    this.#starting = false;
    if (this.#oldest === undefined || this.#timer !== undefined) return;
    this.#lastProgress = this.#progress?.() ?? 0;
    this.#tickIn(this.#slice);
  }

  #tickIn(delay: number): void {
    this.#delay = delay;
    this.#tickedAt = performance.now();
    this.#timer = inBackground(() => startTimer(() => this.#tick(), delay));
  }

  #tick(): void {
    const before = this.#clock;
    // A test may fake the timers and not `performance`, so a tick counts for its delay at least.
    const now = Math.max(this.now(), before + this.#delay);
    this.#clock = now;
    this.#timer = undefined;
    const progress = this.#progress?.() ?? 0;
    if (progress !== this.#lastProgress) {
      this.#lastProgress = progress;
      // The bytes came at some time since the last tick.
      this.#heardAt = Math.max(this.#heardAt, before, now - this.#timeout / 2);
    }

    const expired: Wait[] = [];
    let delay = this.#slice;
    let extra = 0;
    for (let wait = this.#oldest; wait !== undefined; wait = wait.newer) {
      // A request may have to wait behind a large one on the same connection.
      extra = Math.max(extra, wait.extra);
      const left = this.expiryOf(wait, extra) - now;
      if (left > 0) {
        delay = Math.min(delay, Math.ceil(left));
        break;
      }
      expired.push(wait);
    }
    for (const wait of expired) this.#remove(wait);
    if (this.#oldest !== undefined) this.#tickIn(delay);
    for (const wait of expired) wait.expire();
  }
}
