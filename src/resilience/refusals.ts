import { TierError } from '../support/errors.js';

/** What a `ResilientTier` says when it turns a call away by itself. */
export class Refusals {
  readonly #name: string;
  #unavailable: TierError | undefined;

  /** `name` is how messages refer to the tier. */
  constructor(name: string) {
    this.#name = name;
  }

  /** Built once per cause, because every call gets it while the breaker is open. */
  unavailable(cause: Error | undefined): TierError {
    if (this.#unavailable === undefined || this.#unavailable.cause !== cause) {
      const reason = cause?.message ?? 'It has earlier deletes to apply first.';
      const message = `${this.#name} is out of use for now. ${reason}`;
      this.#unavailable = new TierError('TIER_UNAVAILABLE', message, { cause });
    }
    return this.#unavailable;
  }

  backlogFull(limit: number): TierError {
    return new TierError(
      'TIER_OVERFLOW',
      `${this.#name} has ${limit} writes waiting, so the key is deleted there instead. Write more slowly, or raise maxPendingWrites.`,
    );
  }

  repairsLost(): TierError {
    return new TierError(
      'TIER_OVERFLOW',
      `${this.#name} missed more writes than maxRepairs, and holds data of others, so it stays out of use. Call clear(), or give the store a namespace.`,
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
