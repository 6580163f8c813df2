import { ACTIVITY, type Activity, rewindActivity } from './adaptive/activity.js';
import { rewindBlock } from './block.js';
import { keep, type Ledger } from './ledger.js';
import type { Rule } from './plan.js';
import type { Request } from './request.js';

/**
 * Brings a ledger back to a clock that has been set back. Nothing that was spent is freed, and no
 * wait is longer than it would be had it all been spent now.
 *
 * With `manyClocks`, a ledger may only seem to be ahead because another host's clock is. Each time
 * that this host rewound a token bucket, the other would refill it for the same seconds again. So
 * there a small lead is left alone, unless it makes this request wait past its window.
 */
export function rewindLedger(
  ledger: Ledger,
  { plan, amount }: Request,
  now: number,
  manyClocks: boolean,
): void {
  rewindBlock(ledger, plan, now);
  for (const rule of plan.rules) rewindRule(ledger, rule, now, manyClocks ? amount : undefined);
  if (plan.adaptive === undefined) return;

  const { share, policy } = plan.adaptive;
  rewindRule(ledger, share, now, undefined);
  const activity = ledger.states[ACTIVITY] as Activity | undefined;
  if (activity !== undefined && activity[0] > now + (manyClocks ? policy.interval : 0)) {
    rewindActivity(activity, now);
    keep(ledger, 0);
  }
}

/** Given a `cost`, it leaves a state alone in which that cost fits within the window. */
function rewindRule(ledger: Ledger, rule: Rule, now: number, cost: number | undefined): void {
  const { counter, window } = rule;
  const state = ledger.states[rule.id];
  if (state === undefined) return;
  const ahead = counter.latest(state, rule) - now;
  if (ahead <= 0) return;
  if (cost !== undefined && cost <= rule.burst && ahead <= window) {
    const fitsNow = counter.left(state, rule, now) >= cost;
    if (fitsNow || counter.readyAt(state, rule, cost) <= now + window) return;
  }
  counter.rewind(state, rule, now);
  keep(ledger, 0);
}
