import { DONE, toResult, withDetails } from './decide.js';
import type { LedgerTable } from './ledger-table.js';
import type { Request } from './request.js';
import type { Settings } from './settings.js';
import type { RateLimitStatus } from './types.js';

/** Nobody knows when the store is back, so this `retryAfter` is only advice. */
const RETRY_DENIED = 1000;

/** The answer to a `refund`, `block` or `reset` that did not reach the store. */
export const FAILED: RateLimitStatus = { ...DONE, degraded: true };

/** Decides a request without the store. `local` has the counts of the `'local'` policy. */
export function fallBack(
  request: Request,
  policy: Settings['onStoreError'],
  local: LedgerTable,
): RateLimitStatus {
  const { action, plan } = request;
  // Permits that the store gave are not in the local count.
  if (action === 'block' || action === 'reset' || request.of !== undefined) return FAILED;
  if (policy === 'local') return { ...local.decide(request), degraded: true };

  const [rule] = plan.rules;
  const now = Date.now();
  const [remaining, wait] = policy === 'allow' ? [rule.burst, 0] : [0, RETRY_DENIED];
  const result = toResult(rule, remaining, now + wait, wait, false);
  return { ...(request.detailed ? withDetails(result, now + wait, now) : result), degraded: true };
}
