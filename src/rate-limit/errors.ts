import { TierkeepError } from '../support/errors.js';

type Code = 'RATE_LIMITED' | 'RATE_LIMIT_QUEUE_FULL' | 'COST_TOO_HIGH' | 'LIMITER_CLOSED';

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
}
