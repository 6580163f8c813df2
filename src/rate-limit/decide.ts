import { type Activity, noteUser } from './adaptive/activity.js';
import { backgroundRoom, describeSplit } from './adaptive/split.js';
import { keep, type Ledger, stateOf, wipe } from './ledger.js';
import type { Plan, Rule } from './plan.js';
import type { Request } from './request.js';
import type { RateLimitResult, RateLimitStatus } from './types.js';

/** The id of an adaptive key's activity among its states. No algorithm has this code. */
const ACTIVITY = 'a';

/** The answer to `refund`, `block` and `reset`, whose callers need none. */
export const DONE: RateLimitResult = {
  allowed: true,
  limit: 0,
  remaining: 0,
  resetAt: 0,
  retryAfter: 0,
  rule: '',
};

/** Applies a request to its key's ledger. `DECIDE_LUA` below does the same, step for step. */
export function decide(ledger: Ledger, request: Request, now: number): RateLimitStatus {
  if (ledger.until <= now) wipe(ledger);
  switch (request.action) {
    case 'consume':
      return admitPlainly(ledger, request, now) ?? judge(ledger, request, now);
    case 'refund':
      refund(ledger, request, now);
      return DONE;
    case 'block':
      ledger.blockedUntil = Math.max(ledger.blockedUntil, now + request.amount);
      keep(ledger, ledger.blockedUntil);
      return DONE;
    case 'reset':
      wipe(ledger);
      keep(ledger, 0);
      return DONE;
    default:
      return judge(ledger, request, now);
  }
}

/** A short cut past `judge`, to the same answer, for a request that fits the key's only rule. */
function admitPlainly(ledger: Ledger, request: Request, now: number): RateLimitResult | undefined {
  const { plan, amount: cost } = request;
  if (plan.rules.length > 1 || plan.adaptive !== undefined) return undefined;
  if (cost === 0 || ledger.blockedUntil > now) return undefined;
  const rule = plan.rules[0];
  const { counter } = rule;
  const state = stateOf(ledger, rule);
  const remaining = counter.left(state, rule, now) - cost;
  if (remaining < 0) return undefined;
  counter.spend(state, rule, now, cost);
  const resetAt = counter.resetAt(state, rule);
  keep(ledger, resetAt);
  return { allowed: true, limit: rule.limit, remaining, resetAt, retryAfter: 0, rule: rule.name };
}

function judge(ledger: Ledger, request: Request, now: number): RateLimitStatus {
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
  const blocked = ledger.blockedUntil > now;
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

  if (readyAt === now && action !== 'peek' && cost > 0) {
    for (const each of spentFrom(request)) {
      const state = stateOf(ledger, each);
      each.counter.spend(state, each, now, cost);
      keep(ledger, each.counter.resetAt(state, each));
    }
    remaining -= cost;
  }
  const resetAt = Math.max(readyAt, rule.counter.resetAt(stateOf(ledger, rule), rule));
  const result = toResult(rule, remaining, resetAt, readyAt - now, blocked);
  return action === 'peek' && activity ? withSplit(result, plan, activity, now) : result;
}

function refund(ledger: Ledger, request: Request, now: number): void {
  for (const rule of spentFrom(request)) {
    const state = stateOf(ledger, rule);
    rule.counter.left(state, rule, now);
    rule.counter.refund(state, rule, request.amount);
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

export function withSplit(
  result: RateLimitResult,
  { adaptive, rules }: Plan,
  activity: Activity,
  now: number,
): RateLimitStatus {
  if (adaptive === undefined) return result;
  return { ...result, ...describeSplit(activity, adaptive.policy, rules[0].limit, now) };
}

/** `judge` returns the rule's place (negative if blocked), remaining, resetAt, retryAfter. */
export const DECIDE_LUA = `
local function spentFrom(request)
  if not (request.share and request.priority == 'background') then return request.rules end
  local rules = {unpack(request.rules)}
  rules[#rules + 1] = request.share
  return rules
end

-- The state of each rule in hand. One table serves every request.
local states = {}

local function judge(ledger, request)
  local action, rules, cost = request.action, request.rules, request.amount
  local place, remaining, readyAt = 1, math.huge, now
  for at = 1, #rules do
    local each = rules[at]
    local state = stateOf(ledger, each)
    states[at] = state
    local left = each.counter.left(state, each)
    local fits = left < cost and each.counter.readyAt(state, each, cost) or now
    if fits > readyAt or (fits == readyAt and left < remaining) then
      place, remaining, readyAt = at, left, fits
    end
  end
  local blocked = ledger[2] > now
  if blocked then remaining, readyAt = 0, max(readyAt, ledger[2]) end

  local policy, share, activity = request.policy, request.share, nil
  if policy then
    local known = find(ledger, '${ACTIVITY}')
    activity = known or {now}
    if request.priority == 'background' then
      local log = stateOf(ledger, share)
      states[#rules + 1] = log
      local room, fits = backgroundRoom(activity, policy, log, share, readyAt, cost)
      if fits > readyAt or (fits == now and room < remaining) then place = 1 end
      remaining, readyAt = min(remaining, room), fits
    elseif action == 'consume' then
      noteUser(activity, policy)
    end
    if action ~= 'peek' then
      if not known then add(ledger, '${ACTIVITY}', activity) end
      keep(ledger, readyAt + policy.keep)
    end
  end

  if readyAt == now and action ~= 'peek' and cost > 0 then
    local spent = share and spentFrom(request) or rules
    for at = 1, #spent do
      local each, state = spent[at], states[at]
      each.counter.spend(state, each, cost)
      keep(ledger, each.counter.resetAt(state, each))
    end
    remaining = remaining - cost
  end
  local rule = rules[place]
  local resetAt = rule.counter.resetAt(states[place], rule)
  if resetAt < readyAt then resetAt = readyAt end
  return blocked and -place or place, remaining, resetAt, readyAt - now, activity
end

local function decide(ledger, request)
  local action = request.action
  if action == 'refund' then
    for _, rule in ipairs(spentFrom(request)) do
      local state = stateOf(ledger, rule)
      rule.counter.left(state, rule)
      rule.counter.refund(state, rule, request.amount)
    end
    keep(ledger, 0)
  elseif action == 'block' then
    ledger[2] = max(ledger[2], now + request.amount)
    keep(ledger, ledger[2])
  elseif action == 'reset' then
    call('DEL', key)
  else
    return judge(ledger, request)
  end
  return 0, 0, 0, 0
end
`;
