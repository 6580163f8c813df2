import { ignore } from '../support/errors.js';

/** Finds a turn that has lapsed, and stands in for a notice that was lost. */
const POLL_INTERVAL = 500;

/** Waits for another load of a key to end. */
export interface LeaseWatch {
  /** Resolves at the next notice or poll, within `limit` ms, or at once if a notice is waiting. */
  next(limit: number): Promise<void>;
  stop(): void;
}

/** The flights of this process that wait for another's load, by key. */
export class LeaseWatchers {
  readonly #byKey = new Map<string, Set<() => void>>();

  /** The first `next` does not wait, because the notice may have come before the watch was set. */
  watch(key: string): LeaseWatch {
    const watchers = this.#byKey.get(key) ?? new Set();
    let woken = true;
    let resume = ignore;
    const wake = (): void => {
      woken = true;
      resume();
    };
    this.#byKey.set(key, watchers.add(wake));
    return {
      next: async (limit) => {
        if (!woken) {
          const poll = setTimeout(wake, Math.max(0, Math.min(POLL_INTERVAL, limit)));
          await new Promise<void>((resolve) => {
            resume = resolve;
          });
          clearTimeout(poll);
        }
        woken = false;
      },
      stop: () => {
        watchers.delete(wake);
        if (watchers.size === 0) this.#byKey.delete(key);
      },
    };
  }

  wake(key: string): void {
    if (this.#byKey.size === 0) return;
    for (const wake of this.#byKey.get(key) ?? []) wake();
  }

  wakeAll(): void {
    for (const key of this.#byKey.keys()) this.wake(key);
  }
}
