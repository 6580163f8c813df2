import type { TierError } from '../support/errors.js';
import { type Deadline, StoreThrew } from '../tier/tier.js';
import type { Breaker } from './breaker.js';
import { isRefused, isTierFault } from './faults.js';
import { SilenceWatch, type Wait } from './silence.js';
import type { TierErrors } from './tier-errors.js';

/** Failures within this share of the timeout of each other may have one cause. */
const TOGETHER_SHARE = 0.1;

/** One request to a store. */
export interface RoundTrip<T> {
  send(deadline: Deadline): Promise<T>;
  /** Called once. `silence` is how long the store had been silent when it answered, in ms. */
  done(result: T | Error, silence: number): void;
  /** Given the work that we have stopped waiting for, since it may still take effect. */
  abandoned?(work: Promise<T>): void;
  /** How much longer than the timeout it may be silent, in ms. */
  readonly extra?: number;
  /** True if an error that it answers with says nothing about the server's health. */
  readonly excused?: boolean;
}

export interface RoundTripParts {
  readonly timeout: number;
  readonly errors: TierErrors;
  /** Told how each request went. */
  readonly breaker: Pick<Breaker, 'succeeded' | 'failed' | 'suspended'>;
  readonly progress: (() => number) | undefined;
  timedOut(): void;
}

/** Runs the requests to one server under the deadline, and tells its breaker how they went. */
export class RoundTrips {
  readonly #parts: RoundTripParts;
  readonly #watch: SilenceWatch;
  /** How many failures have been counted, and when the last one was. */
  #failures = 0;
  #lastFailedAt = 0;
  #closed: TierError | undefined;

  constructor(parts: RoundTripParts) {
    this.#parts = parts;
    this.#watch = new SilenceWatch(parts.timeout, parts.progress);
  }

  run<T>(trip: RoundTrip<T>): void {
    const refusal = this.#closed ?? this.#parts.breaker.suspended;
    if (refusal !== undefined) {
      queueMicrotask(() => trip.done(refusal, 0));
      return;
    }
    const watch = this.#watch;
    const failures = this.#failures;
    let work: Promise<T>;
    const wait = watch.start(() => this.#expire(trip, work, wait, failures), trip.extra);
    try {
      work = trip.send(wait);
    } catch (error) {
      work = Promise.reject(error);
    }
    const settle = (result: T | Error): void => {
      const failure = failureIn(result);
      const silence = watch.silenceOf(wait);
      if (!watch.end(wait, failure === undefined)) return;
      if (failure === undefined) this.#parts.breaker.succeeded();
      else if (!trip.excused) this.#count(failure, failures);
      trip.done(result, silence);
    };
    work.then(settle, (thrown) =>
      settle(thrown instanceof StoreThrew ? thrown : this.#parts.errors.describe(thrown)),
    );
  }

  /** `run` for a caller who wants a promise. It never rejects. */
  ask<T>(
    send: () => Promise<T>,
    options?: Omit<RoundTrip<T>, 'send' | 'done'>,
  ): Promise<T | Error> {
    return new Promise((done) => this.run({ ...options, send, done }));
  }

  /** Ends every wait now. */
  close(error: TierError): void {
    this.#closed = error;
    this.#watch.stop();
  }

  #expire<T>(trip: RoundTrip<T>, work: Promise<T>, wait: Wait, failures: number): void {
    const { errors, timeout } = this.#parts;
    const error = this.#closed ?? errors.timeout(timeout + Math.round(wait.extra));
    if (this.#closed === undefined) {
      this.#parts.timedOut();
      trip.abandoned?.(work);
      this.#count(error, failures);
    }
    trip.done(error, timeout);
  }

  /** Requests that were on their way together and fail together count as one failure. */
  #count(error: Error, failuresWhenSent: number): void {
    const { breaker, errors, timeout } = this.#parts;
    const now = this.#watch.now();
    const together = now - this.#lastFailedAt < timeout * TOGETHER_SHARE;
    if (together && failuresWhenSent < this.#failures) return;
    this.#failures++;
    this.#lastFailedAt = now;
    breaker.failed(errors.describe(error));
  }
}

/** The error by which a result shows that the server itself has failed, if it does. */
function failureIn(result: unknown): Error | undefined {
  const failed: unknown = Array.isArray(result) && result.every(isTierFault) ? result[0] : result;
  // A store that is full or read-only still serves hits, and a slot that moves affects no other.
  return isTierFault(failed) && !isRefused(failed) ? failed : undefined;
}
