import { reasonOf, TierError, TierkeepError } from '../support/errors.js';
import { StoreThrew } from '../tier/tier.js';

/** The errors of one tier, each of which names it. */
export class TierErrors {
  readonly #name: string;
  #unavailable: TierError | undefined;

  /** `name` is how messages refer to the tier. */
  constructor(name: string) {
    this.#name = name;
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
    }
    return this.#unavailable;
  }

  /** Whether `error` is the latest from `unavailable`, which is given instead of sending a request. */
  isUnavailable(error: Error): boolean {
    return error === this.#unavailable;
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
    return new TierError('TIER_CLOSED', `${this.#name} is closed: disconnect() was called.`);
  }
}
