// biome-ignore-all lint/complexity/noThisInStatic: `instanceof` may be asked of a subclass.
import { TierkeepError } from '../support/errors.js';

type Code = 'RATE_LIMITED' | 'RATE_LIMIT_QUEUE_FULL' | 'COST_TOO_HIGH' | 'LIMITER_CLOSED';

/** Marks an error of a framework's class that is to pass for a `RateLimitError` too. */
export const RATE_LIMIT_BRAND = Symbol.for('tierkeep.RateLimitError');

/** A permit that a rate limiter could not give. Nothing was spent. */
export class RateLimitError extends TierkeepError<Code> {
  override name = 'RateLimitError';
  /** Milliseconds until a retry can succeed. `Infinity` if it never can. */
  readonly retryAfter: number;
  /** The name of the rule that stood in the way, if one did. */
  readonly rule: string | undefined;

  constructor(code: Code, message: string, retryAfter = Infinity, rule?: string) {
    super(code, message);
    this.retryAfter = retryAfter;
    this.rule = rule;
  }

  /** NestJS passes only its own error classes on to a client, and filters match by `instanceof`. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    if (Function.prototype[Symbol.hasInstance].call(this, value)) return true;
    return this === RateLimitError && Object(value)[RATE_LIMIT_BRAND] === true;
  }
}
