import { ACTIVITY } from './adaptive/activity.js';

/**
 * decide.ts for Redis. `decide` returns the rule's position (negative if the key is blocked),
 * remaining, resetAt, retryAfter, refillAt if it was asked for, and an adaptive key's activity.
 */
export const DECIDE_LUA = `
-- The state of each rule of the current request. One table serves every request.
local states = {}

local function evaluate(ledger, request)
  local action, rules, cost = request.action, request.rules, request.amount
  local position, remaining, readyAt = 1, huge, now
  for at = 1, #rules do
    local each = rules[at]
    local state = stateOf(ledger, each)
    states[at] = state
    local left = each.counter.left(state, each)
    local fits = left < cost and each.counter.readyAt(state, each, cost) or now
    if fits > readyAt or (fits == readyAt and left < remaining) then
      position, remaining, readyAt = at, left, fits
    end
  end
  local blocked = ledger[2] > now
  if blocked then remaining, readyAt = 0, max(readyAt, ledger[2]) end

  local policy, activity = request.policy, nil
  if policy then
    local known, share = find(ledger, '${ACTIVITY}'), request.share
    activity = known or {now}
    if activity[1] > now then rewindActivity(activity) end
    if request.priority == 'background' then
      local log = stateOf(ledger, share)
      states[#rules + 1] = log
      local room, fits = backgroundRoom(activity, policy, log, share, readyAt, cost)
      if fits > readyAt or (fits == now and room < remaining) then position = 1 end
      remaining, readyAt = min(remaining, room), fits
    elseif action == 'consume' then
      noteUser(activity, policy)
    end
    if action ~= 'peek' then
      if not known then add(ledger, '${ACTIVITY}', activity) end
      keep(ledger, readyAt + policy.keep)
    end
  end

  if readyAt > now then
    if request.blockDuration and not blocked then
      block(ledger, request, request.blockDuration)
      blocked, remaining, readyAt = true, 0, max(readyAt, ledger[2])
    end
  elseif action ~= 'peek' and cost > 0 then
    local spent = request.spentFrom
    for at = 1, #spent do
      local each, state = spent[at], states[at]
      each.counter.spend(state, each, cost)
      keep(ledger, each.counter.resetAt(state, each))
    end
    remaining = remaining - cost
  end

  local rule, state = rules[position], states[position]
  local resetAt, refillAt = rule.counter.resetAt(state, rule), nil
  if resetAt < readyAt then resetAt = readyAt end
  if request.detailed then
    refillAt = readyAt
    if readyAt == now or (not blocked and max(0, remaining) + 1 < cost) then
      local left = max(0, rule.counter.left(state, rule))
      refillAt = left < rule.burst and rule.counter.readyAt(state, rule, left + 1) or now
    end
  end
  return blocked and -position or position, remaining, resetAt, readyAt - now, refillAt, activity
end

local function decide(ledger, request)
  local action = request.action
  if ledger[2] > 0 then rewindBlock(ledger, request) end
  if action == 'refund' then
    for _, rule in ipairs(request.spentFrom) do
      local state = stateOf(ledger, rule)
      rule.counter.left(state, rule)
      rule.counter.refund(state, rule, request.amount, request.spentAt or huge)
    end
    keep(ledger, 0)
  elseif action == 'block' then
    block(ledger, request, request.amount)
  elseif action == 'reset' then
    call('DEL', key)
    changed = false
  else
    return evaluate(ledger, request)
  end
  return 0, 0, 0, 0
end
`;
