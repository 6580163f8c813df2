import { TierError } from '../../support/errors.js';
import { startDeadline } from '../../support/timers.js';
import type { BusListener } from '../../tier/bus.js';
import type { Feed } from './subscription.js';

const LONGEST_WAIT = 1000;

/**
 * Makes a tier subscribe before it is used: what a cache reads earlier could be invalidated unheard.
 * Where a call could not wait, the cache is told of a gap, and drops what it has read.
 */
export class SubscribeBarrier {
  readonly #subscription: Feed;
  readonly #wait: number;
  readonly #leaves = new Set<() => void>();
  #isFirstAttempt = false;
  #waiting: Promise<void> | undefined;
  #wasUsed = false;

  constructor(subscription: Feed, timeout: number) {
    this.#subscription = subscription;
    this.#wait = Math.min(timeout / 2, LONGEST_WAIT);
  }

  get isSubscribed(): boolean {
    return this.#leaves.size > 0;
  }

  subscribe(listener: BusListener): () => void {
    let isFirstNews = true;
    this.#isFirstAttempt = true;
    const leave = this.#subscription.add({
      message: (text) => listener.message(text),
      alive: (asOf) => listener.alive?.(asOf),
      up: () => {
        if (isFirstNews && this.#wasUsed) {
          const message = 'Redis was used before the subscription to invalidations was ready.';
          listener.down(new TierError('TIER_UNAVAILABLE', message));
        }
        isFirstNews = this.#isFirstAttempt = false;
        listener.up();
      },
      down: (error) => {
        isFirstNews = this.#isFirstAttempt = false;
        listener.down(error);
      },
    });
    this.#leaves.add(leave);
    return () => {
      this.#leaves.delete(leave);
      leave();
    };
  }

  /** Called before each use of the tier. Returns what to wait for, if anything. */
  enter(): Promise<void> | undefined {
    if (!this.#isFirstAttempt) {
      this.#wasUsed = true;
      return undefined;
    }
    this.#waiting ??= new Promise<void>((resolve) => {
      const cancel = startDeadline(this.#wait, resolve);
      void this.#subscription.attempted().then(resolve).then(cancel);
    }).then(() => {
      this.#isFirstAttempt = false;
      this.#waiting = undefined;
      this.#wasUsed = true;
    });
    return this.#waiting;
  }

  close(): void {
    for (const leave of this.#leaves) leave();
    this.#leaves.clear();
  }
}
