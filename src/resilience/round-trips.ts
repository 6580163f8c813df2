import {
  ArgumentError,
  reasonOf,
  TierError,
  TierkeepError,
  ValueError,
} from '../support/errors.js';
import { PassingMap } from '../support/passing-map.js';
import { atEndOfTick, startDeadline } from '../support/timers.js';
import { StoreThrew } from '../tier/tier.js';
import type { Breaker } from './breaker.js';

interface Trip {
  readonly work: Promise<unknown>;
  readonly timeout: number;
  readonly abandoned: ((work: Promise<unknown>) => void) | undefined;
  readonly resolve: (result: unknown) => void;
  /** Undefined until the deadline has been started. */
  cancel: (() => void) | undefined;
}

/** Runs one tier's round trips under the deadline, and tells its breaker how they went. */
export class RoundTrips {
  /** How many have timed out. A call that sees this move has already waited for the tier once. */
  timeouts = 0;
  readonly #name: string;
  readonly #timeout: number;
  readonly #breaker: Breaker;
  readonly #running = new PassingMap<Trip, Trip>();
  #timing = false;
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
    const refusal = this.#closed ?? this.#breaker.resting;
    if (refusal !== undefined) return Promise.resolve(refusal);
    return new Promise((resolve) => {
      let work: Promise<T>;
      try {
        work = start();
      } catch (error) {
        work = Promise.reject(error);
      }
      const trip = { work, timeout, abandoned, resolve, cancel: undefined } as Trip;
      this.#running.set(trip, trip);
      work.then(
        (result) => this.#finish(trip, result),
        (error) => this.#finish(trip, this.describe(error)),
      );
      // Most trips to a store in this process end within their tick, and never need a timer.
      if (!this.#timing) atEndOfTick(() => this.#startDeadlines());
      this.#timing = true;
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
    for (const trip of this.#running.values()) this.#finish(trip, error);
  }

  #startDeadlines(): void {
    this.#timing = false;
    for (const trip of this.#running.values()) {
      if (trip.timeout === Infinity) continue;
      trip.cancel ??= startDeadline(trip.timeout, () => {
        this.timeouts++;
        trip.abandoned?.(trip.work);
        this.#finish(trip, this.timeoutError(trip.timeout));
      });
    }
  }

  #finish(trip: Trip, result: unknown): void {
    if (!this.#running.delete(trip)) return;
    trip.cancel?.();
    this.#judge(result);
    trip.resolve(result);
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
