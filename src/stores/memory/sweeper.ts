import { startIdleTimer } from '../../support/timers.js';

export interface Sweepable {
  /** Frees the expired entries in one slice, and says what is left to do. */
  sweep(): 'more' | 'later' | 'done';
}

/**
 * Times the sweeps. It runs only while some entry has an expiry, and holds its store weakly: a
 * pending timer is a root for the garbage collector even when it is unref'd.
 */
export class Sweeper {
  readonly #target: WeakRef<Sweepable>;
  readonly #interval: number;
  #timer: NodeJS.Timeout | undefined;

  /** An `interval` of `Infinity` means no sweeps. */
  constructor(target: Sweepable, interval: number) {
    this.#target = new WeakRef(target);
    this.#interval = interval;
  }

  start(): void {
    if (this.#timer === undefined && this.#interval !== Infinity) this.#wait(this.#interval);
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  /** Slices are a timer apart, because an unref'd immediate does not wake an idle event loop. */
  #wait(delay: number): void {
    this.#timer = startIdleTimer(() => this.#tick(), delay);
  }

  #tick(): void {
    const timer = this.#timer;
    const left = this.#target.deref()?.sweep() ?? 'done';
    // A listener stopped the sweeper during the slice.
    if (this.#timer !== timer) return;
    if (left === 'done') this.#timer = undefined;
    else this.#wait(left === 'more' ? 1 : this.#interval);
  }
}
