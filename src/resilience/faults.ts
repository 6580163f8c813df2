import { ArgumentError, TierError, ValueError } from '../support/errors.js';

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
