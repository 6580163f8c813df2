import {
  ArgumentError,
  reasonOf,
  TierError,
  TierkeepError,
  ValueError,
} from '../support/errors.js';
import { StoreThrew, type TierObserver, type TierPosition } from '../tier/tier.js';

/** The errors that were given in place of sending a request. */
const unsent = new WeakSet<Error>();

/** One unreadable entry or unusable key says nothing about the tier's health. */
export function isTierFault(result: unknown): result is Error {
  return (
    result instanceof Error && !(result instanceof ValueError || result instanceof ArgumentError)
  );
}

/** The store has answered, and did not do it. */
export function isRefused(result: unknown): boolean {
  return result instanceof TierError && result.code === 'TIER_REFUSED';
}

export function isTimeout(result: unknown): result is TierError {
  return result instanceof TierError && result.code === 'TIER_TIMEOUT';
}

/** Whether a request that ended in `failure` may have been carried out all the same. */
export function mayHaveRun(failure: Error): boolean {
  return !unsent.has(failure) && !isRefused(failure);
}

/** Makes and reports the errors of one tier, each of which names it. */
export class TierErrors {
  readonly position: TierPosition;
  readonly #name: string;
  readonly #observer: TierObserver;
  #unavailable: TierError | undefined;

  constructor(kind: string, position: TierPosition, observer: TierObserver) {
    this.position = position;
    this.#name = `The ${kind} tier (${position.label})`;
    this.#observer = observer;
  }

  /** Tells the observer, and returns the error for the caller. */
  report(error: unknown, key?: string): Error {
    const described = this.describe(error);
    this.#observer.tierError(this.position, described, key);
    return error instanceof StoreThrew ? error : described;
  }

  /** Whatever a store raised, as an error with a code. */
  describe(thrown: unknown): Error {
    const cause = thrown instanceof StoreThrew ? thrown.cause : thrown;
    if (cause instanceof TierkeepError) return cause;
    return new TierError('TIER_FAILED', `${this.#name} failed: ${reasonOf(cause)}`, { cause });
  }

  timeout(ms: number): TierError {
    return new TierError(
      'TIER_TIMEOUT',
      `${this.#name} did not answer within ${ms} ms. Check the store, or raise storeTimeout.`,
    );
  }

  /** Built once per cause, because every call gets it while the breaker is open. */
  unavailable(cause: Error | undefined): TierError {
    if (this.#unavailable === undefined || this.#unavailable.cause !== cause) {
      const reason = cause?.message ?? 'An earlier write of the key has not ended.';
      const message = `${this.#name} is out of use for now. ${reason}`;
      this.#unavailable = new TierError('TIER_UNAVAILABLE', message, { cause });
      unsent.add(this.#unavailable);
    }
    return this.#unavailable;
  }

  notCleared(cause: Error): TierError {
    const code = cause instanceof TierError ? cause.code : 'TIER_FAILED';
    const message = `${this.#name} has not been cleared yet, so only what was written since is read from it. ${cause.message}`;
    return new TierError(code, message, { cause });
  }

  repairsOverflowed(): TierError {
    return new TierError('TIER_OVERFLOW', 'It missed more writes than maxRepairs.');
  }

  repairsLost(): TierError {
    return new TierError(
      'TIER_OVERFLOW',
      `${this.#name} missed more writes than maxRepairs, and holds data of others, so only what was written since is read from it. Call clear(), or give the store a namespace.`,
    );
  }

  repairsAbandoned(count: number): TierError {
    return new TierError(
      'TIER_CLOSED',
      `${this.#name} was closed with ${count} missed writes not repaired. It keeps their old entries until they expire or are deleted.`,
    );
  }

  closed(): TierError {
    const error = new TierError('TIER_CLOSED', `${this.#name} is closed: disconnect() was called.`);
    unsent.add(error);
    return error;
  }
}
