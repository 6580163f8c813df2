import {
  ArgumentError,
  ignore,
  reasonOf,
  TierError,
  TierkeepError,
  ValueError,
} from '../support/errors.js';
import { startDeadline } from '../support/timers.js';
import type { Breaker } from './breaker.js';
import { StoreThrew } from './tier.js';

/** Runs one tier's round trips under the deadline, and tells its breaker how they went. */
export class RoundTrips {
  /** How many have timed out. A call that sees this move has already waited for the tier once. */
  timeouts = 0;
  readonly #name: string;
  readonly #timeout: number;
  readonly #breaker: Breaker;
  readonly #running = new Set<(error: Error) => void>();
  #closed: TierError | undefined;

  /** `name` is how messages refer to the tier. */
  constructor(name: string, timeout: number, breaker: Breaker) {
    this.#name = name;
    this.#timeout = timeout;
    this.#breaker = breaker;
  }

  /**
   * Resolves to the result or to the error, and never rejects. `abandoned` is given the work that
   * we stopped waiting for, since it may still take effect.
   */
  run<T>(
    start: () => Promise<T>,
    abandoned?: (work: Promise<unknown>) => void,
    timeout = this.#timeout,
  ): Promise<T | Error> {
    if (this.#closed !== undefined) return Promise.resolve(this.#closed);
    return new Promise((resolve) => {
      let work: Promise<T>;
      try {
        work = start();
      } catch (error) {
        work = Promise.reject(error);
      }
      const finish = (result: T | Error): void => {
        if (!this.#running.delete(finish)) return;
        cancel();
        this.#judge(result);
        resolve(result);
      };
      const cancel =
        timeout === Infinity
          ? ignore
          : startDeadline(timeout, () => {
              this.timeouts++;
              abandoned?.(work);
              finish(this.timeoutError(timeout));
            });
      this.#running.add(finish);
      work.then(finish, (error) => finish(this.describe(error)));
    });
  }

  /** Whatever a store raised, as an error with a code that names the tier. */
  describe(error: unknown): Error {
    if (error instanceof TierkeepError || error instanceof StoreThrew) return error;
    return new TierError('TIER_FAILED', `${this.#name} failed: ${reasonOf(error)}`, {
      cause: error,
    });
  }

  timeoutError(timeout = this.#timeout): TierError {
    return new TierError(
      'TIER_TIMEOUT',
      `${this.#name} did not answer within ${timeout} ms. Check the store, or raise storeTimeout.`,
    );
  }

  /** Ends every wait now. */
  close(error: TierError): void {
    this.#closed = error;
    for (const finish of this.#running) finish(error);
  }

  #judge(result: unknown): void {
    if (this.#closed !== undefined) return;
    const failed = Array.isArray(result) && result.every(isTierFault) ? result[0] : result;
    // A store that is full or read-only still serves hits.
    const refused = failed instanceof TierError && failed.code === 'TIER_REFUSED';
    if (refused || !isTierFault(failed)) this.#breaker.succeeded();
    else this.#breaker.failed(this.describe(failed instanceof StoreThrew ? failed.cause : failed));
  }
}

/** One unreadable entry or unusable key says nothing about the tier's health. */
export function isTierFault(result: unknown): result is Error {
  return (
    result instanceof Error && !(result instanceof ValueError || result instanceof ArgumentError)
  );
}

export function isTimeout(result: unknown): result is TierError {
  return result instanceof TierError && result.code === 'TIER_TIMEOUT';
}
