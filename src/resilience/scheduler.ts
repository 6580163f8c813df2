import { atEndOfTick } from '../support/timers.js';

const realSetImmediate: typeof setImmediate | undefined = globalThis.setImmediate;

/** False where there is no `setImmediate`, or a test's fake clock would hold its callback. */
export function canWaitATurn(): boolean {
  const current: typeof setImmediate | undefined = globalThis.setImmediate;
  return current !== undefined && current === realSetImmediate && !('clock' in current);
}

/** Resolves after the event loop has had a turn, or sooner where it cannot be waited for. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => (canWaitATurn() ? setImmediate(resolve) : atEndOfTick(resolve)));
}

/**
 * Decides when a batch is cut. A server handles each request in a tick of its own, so under load the
 * cut waits for the end of the event loop's turn. A lone caller's comes at the end of its tick.
 */
export class TurnScheduler {
  readonly #run: () => void;
  #scheduled = false;
  #lastSize = 0;

  /** `flush` sends what has gathered, and returns how many calls that was. */
  constructor(flush: () => number) {
    this.#run = () => {
      this.#scheduled = false;
      this.#lastSize = flush();
    };
  }

  /** `busy` says that an earlier batch is still on its way, so this caller is not alone. */
  schedule(busy: boolean): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    if ((busy || this.#lastSize > 1) && canWaitATurn()) setImmediate(this.#run);
    else atEndOfTick(this.#run);
  }
}
