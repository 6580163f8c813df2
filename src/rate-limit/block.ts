import { tokenBucket } from './algorithms/token-bucket.js';
import { keep, type Ledger } from './ledger.js';
import type { Plan } from './plan.js';

/** The id, among a key's states, of the time at which its block began. No algorithm has this code. */
const BLOCKED_AT = 'k';

/**
 * A timestamp that had come while the block held, or 0. A clock that is behind it has been set back.
 * A token bucket's last refill serves as one, so a block beside a bucket may record none.
 */
function blockedSince(ledger: Ledger, plan: Plan): number {
  const bucket = plan.rules.find((rule) => rule.counter === tokenBucket);
  return (ledger.states[BLOCKED_AT] ?? (bucket && ledger.states[bucket.id]))?.[0] ?? 0;
}

/** Blocks the key for `duration`, unless it is blocked for longer already. */
export function block(ledger: Ledger, plan: Plan, now: number, duration: number): void {
  if (now + duration > ledger.blockedUntil) {
    ledger.blockedUntil = now + duration;
    if (blockedSince(ledger, plan) !== now) ledger.states[BLOCKED_AT] = [now];
  }
  keep(ledger, ledger.blockedUntil);
}

/** Keeps a clock that is set back from lengthening a block, or from reviving one that has ended. */
export function rewindBlock(ledger: Ledger, plan: Plan, now: number): void {
  if (ledger.blockedUntil <= now) {
    ledger.blockedUntil = 0;
    return;
  }
  const ahead = blockedSince(ledger, plan) - now;
  if (ahead <= 0) return;
  ledger.blockedUntil -= ahead;
  ledger.states[BLOCKED_AT] = [now];
  keep(ledger, 0);
}

export const BLOCK_LUA = `
local function blockedSince(ledger, request)
  local state = find(ledger, '${BLOCKED_AT}')
  if state then return state[1] end
  for _, rule in ipairs(request.rules) do
    if rule.code == '${tokenBucket.code}' then return (find(ledger, rule.id) or {0})[1] end
  end
  return 0
end

local function markBlock(ledger)
  local state = find(ledger, '${BLOCKED_AT}') or add(ledger, '${BLOCKED_AT}', {})
  state[1], changed = now, true
end

local function block(ledger, request, duration)
  if now + duration > ledger[2] then
    ledger[2] = now + duration
    if blockedSince(ledger, request) ~= now then markBlock(ledger) end
  end
  keep(ledger, ledger[2])
end

local function rewindBlock(ledger, request)
  if ledger[2] <= now then
    ledger[2] = 0
    return
  end
  local ahead = blockedSince(ledger, request) - now
  if ahead <= 0 then return end
  ledger[2] = ledger[2] - ahead
  markBlock(ledger)
end
`;
