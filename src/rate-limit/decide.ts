import { ACTIVITY, type Activity, noteUser } from './adaptive/activity.js';
import { backgroundRoom, describeSplit } from './adaptive/split.js';
import { block } from './block.js';
import { keep, type Ledger, stateOf, wipe } from './ledger.js';
import type { Plan, Rule } from './plan.js';
import type { Request } from './request.js';
import { rewindLedger } from './rewind.js';
import type { RateLimitResult, RateLimitStatus } from './types.js';

/** The answer to `refund`, `block` and `reset`, whose callers need none. */
export const DONE: RateLimitResult = {
  allowed: true,
  limit: 0,
  remaining: 0,
  resetAt: 0,
  retryAfter: 0,
  rule: '',
};

/**
 * Applies a request to its key's ledger. decide-lua.ts does the same on Redis. `manyClocks` says
 * that hosts with clocks of their own may have written the ledger.
 */
export function decide(
  ledger: Ledger,
  request: Request,
  now: number,
  manyClocks = false,
): RateLimitStatus {
  if (ledger.until <= now) wipe(ledger);
  const admitted = admitQuickly(ledger, request, now);
  if (admitted !== undefined) return admitted;
  rewindLedger(ledger, request, now, manyClocks);
  switch (request.action) {
    case 'refund':
      refund(ledger, request, now);
      return DONE;
    case 'block':
      block(ledger, request.plan, now, request.amount);
      return DONE;
    case 'reset':
      wipe(ledger);
      keep(ledger, 0);
      return DONE;
    default:
      return evaluate(ledger, request, now);
  }
}

/** A short cut past `evaluate`, to the same answer, for a request that fits the key's only rule. */
function admitQuickly(ledger: Ledger, request: Request, now: number): RateLimitResult | undefined {
  const { plan, amount: cost } = request;
  if (request.action !== 'consume' || request.detailed || cost === 0) return undefined;
  if (plan.rules.length > 1 || plan.adaptive !== undefined) return undefined;
  if (ledger.blockedUntil !== 0) return undefined;
  const rule = plan.rules[0];
  const { counter } = rule;
  const state = stateOf(ledger, rule);
  if (counter.latest(state, rule) > now) return undefined;
  const remaining = counter.left(state, rule, now) - cost;
  if (remaining < 0) return undefined;
  counter.spend(state, rule, now, cost);
  const resetAt = counter.resetAt(state, rule);
  keep(ledger, resetAt);
  return { allowed: true, limit: rule.limit, remaining, resetAt, retryAfter: 0, rule: rule.name };
}

function evaluate(ledger: Ledger, request: Request, now: number): RateLimitStatus {
  const { action, plan, amount: cost } = request;
  let rule = plan.rules[0];
  let remaining = Infinity;
  let readyAt = now;
  for (const each of plan.rules) {
    const state = stateOf(ledger, each);
    const left = each.counter.left(state, each, now);
    const fits = left < cost ? each.counter.readyAt(state, each, cost) : now;
    if (fits > readyAt || (fits === readyAt && left < remaining)) {
      rule = each;
      remaining = left;
      readyAt = fits;
    }
  }
  let blocked = ledger.blockedUntil > now;
  if (blocked) {
    remaining = 0;
    readyAt = Math.max(readyAt, ledger.blockedUntil);
  }

  let activity: Activity | undefined;
  if (plan.adaptive !== undefined) {
    const { policy, share } = plan.adaptive;
    activity = (ledger.states[ACTIVITY] as Activity | undefined) ?? [now];
    if (request.priority === 'background') {
      const log = stateOf(ledger, share);
      const [room, fits] = backgroundRoom(activity, policy, log, share, now, readyAt, cost);
      if (fits > readyAt || (fits === now && room < remaining)) rule = plan.rules[0];
      remaining = Math.min(remaining, room);
      readyAt = fits;
    } else if (action === 'consume') {
      // A refused user counts too, or background work that holds the whole limit would keep it.
      noteUser(activity, policy, now);
    }
    if (action !== 'peek') {
      ledger.states[ACTIVITY] = activity;
      keep(ledger, readyAt + policy.keep);
    }
  }

  if (readyAt > now && !blocked && request.blockDuration > 0) {
    block(ledger, plan, now, request.blockDuration);
    blocked = true;
    remaining = 0;
    readyAt = Math.max(readyAt, ledger.blockedUntil);
  }
  if (readyAt === now && action !== 'peek' && cost > 0) {
    for (const each of spentFrom(request)) {
      const state = stateOf(ledger, each);
      each.counter.spend(state, each, now, cost);
      keep(ledger, each.counter.resetAt(state, each));
    }
    remaining -= cost;
  }
  const resetAt = Math.max(readyAt, rule.counter.resetAt(stateOf(ledger, rule), rule));
  let result = toResult(rule, remaining, resetAt, readyAt - now, blocked);
  if (request.detailed) {
    // Only a request that lacks several permits sees one come back before it fits.
    const sooner = readyAt === now || (!blocked && result.remaining + 1 < cost);
    const refillAt = sooner ? nextPermitAt(stateOf(ledger, rule), rule, now) : readyAt;
    result = withDetails(result, refillAt, now);
  }
  return action === 'peek' && activity ? withSplit(result, plan, activity, now) : result;
}

function nextPermitAt(state: number[], rule: Rule, now: number): number {
  const left = Math.max(0, rule.counter.left(state, rule, now));
  return left < rule.burst ? rule.counter.readyAt(state, rule, left + 1) : now;
}

function refund(ledger: Ledger, request: Request, now: number): void {
  for (const rule of spentFrom(request)) {
    const state = stateOf(ledger, rule);
    rule.counter.left(state, rule, now);
    rule.counter.refund(state, rule, request.amount, request.of?.decidedAt ?? Infinity);
  }
  keep(ledger, 0);
}

function spentFrom({ plan: { rules, adaptive }, priority }: Request): readonly Rule[] {
  return adaptive !== undefined && priority === 'background' ? [...rules, adaptive.share] : rules;
}

export function toResult(
  rule: Rule,
  remaining: number,
  resetAt: number,
  retryAfter: number,
  blocked: boolean,
): RateLimitResult {
  const result = {
    allowed: retryAfter === 0,
    limit: rule.limit,
    remaining: Math.max(0, remaining),
    resetAt,
    retryAfter,
    rule: rule.name,
  };
  return blocked ? { ...result, blocked } : result;
}

/** Completes a result that was made for this call, in place. */
export function withDetails(
  result: RateLimitResult,
  refillAt: number,
  decidedAt: number,
): RateLimitResult {
  return Object.assign(result, { refillAt, decidedAt });
}

export function withSplit(
  result: RateLimitResult,
  { adaptive, rules }: Plan,
  activity: Activity,
  now: number,
): RateLimitStatus {
  if (adaptive === undefined) return result;
  return { ...result, ...describeSplit(activity, adaptive.policy, rules[0].limit, now) };
}
