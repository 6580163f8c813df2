import { ACTIVITY_LUA } from '../adaptive/activity.js';
import { SPLIT_LUA } from '../adaptive/split.js';
import { fixedWindow } from '../algorithms/fixed-window.js';
import { BLOCK_LUA } from '../block.js';
import { DECIDE_LUA } from '../decide-lua.js';
import { LEDGER_LUA } from '../ledger.js';
import type { Plan } from '../plan.js';
import type { Request } from '../request.js';

/**
 * The script that decides a batch of requests in order, one for each of KEYS. Redis defines a
 * script's functions anew on every call, so it holds only the algorithms that `plan` uses.
 *
 * ARGV[1] is JSON: the distinct requests, then for each key the position of its request among them,
 * which is left out if there is only one. Any further ARGV are `shortcutArguments`. The reply is the time, a list of the keys that were
 * unreadable, and four numbers for each key. A detailed request adds `refillAt`, and a `peek` at an
 * adaptive key adds its activity.
 *
 * Every part sees `now`, the current `key`, and `changed`, which it sets to have the ledger saved.
 */
export function scriptFor(plan: Plan): string {
  const { rules, adaptive } = plan;
  const used = new Set([...rules, ...(adaptive ? [adaptive.share] : [])].map((r) => r.counter));
  const counters = [...used].map(({ code, lua }) => `${code} = ${lua},`).sort();
  return `
local call, encode, decode, pcall = redis.call, cmsgpack.pack, cmsgpack.unpack, pcall
local now = serverTime()
if not now then return redis.error_reply('ERR Redis takes no writes: it is full or read-only.') end
local unreadable = {}
local keys, first, reply, size = KEYS, 1, {now, unreadable}, 2
${hasShortcut(plan) ? SHORTCUT_LUA : ''}
local floor, ceil, min, max, huge = math.floor, math.ceil, math.min, math.max, math.huge
local key, changed

local counters = {${counters.join('\n')}}
${LEDGER_LUA}${BLOCK_LUA}${adaptive ? ACTIVITY_LUA + SPLIT_LUA : ''}${DECIDE_LUA}${MAIN_LUA}`;
}

function hasShortcut({ rules, adaptive }: Plan): boolean {
  return rules.length === 1 && rules[0].counter === fixedWindow && adaptive === undefined;
}

/** What lets the script take its short cut, for a batch whose requests are all like this one. */
export function shortcutArguments({ action, amount, detailed, plan }: Request): string[] {
  if (action !== 'consume' || amount === 0 || !hasShortcut(plan)) return [];
  const [{ id, limit, window }] = plan.rules;
  return [id, `${limit}`, `${window}`, `${amount}`, ...(detailed ? ['detailed'] : [])];
}

/**
 * Admits requests to a lone fixed window, before the rest of the script has cost anything. At the
 * first key that needs more than a higher count, it leaves that and the later keys to the rest.
 */
const SHORTCUT_LUA = `
if ARGV[2] then
  local id, limit, window, cost, detailed = ARGV[2], ARGV[3] + 0, ARGV[4] + 0, ARGV[5] + 0, ARGV[6]
  local tryCall, type = redis.pcall, type
  for at = 1, #keys do
    local key, ends, spent = keys[at], now + window, cost
    local text = tryCall('HGET', key, 's')
    if text then
      local read, expiry, blockedUntil, storedId, state, more = pcall(decode, text)
      if not read or blockedUntil ~= 0 or storedId ~= id or more or type(state) ~= 'table' then break end
      if expiry ~= state[1] or expiry <= now or expiry > ends then break end
      ends, spent = expiry, state[2] + cost
      if spent > limit then break end
      state[2] = spent
      call('HSET', key, 's', encode(ends, 0, id, state))
    else
      call('HSET', key, 's', encode(ends, 0, id, {ends, spent}))
      call('PEXPIREAT', key, ends)
    end
    reply[size + 1], reply[size + 2], reply[size + 3], reply[size + 4] = 1, limit - spent, ends, 0
    first, size = at + 1, size + 4
    if detailed then
      size = size + 1
      reply[size] = ends
    end
  end
  if first > #keys then return reply end
end
`;

const MAIN_LUA = `
local requests, positions = unpack(cjson.decode(ARGV[1]))
for _, request in ipairs(requests) do
  local rules, share = request.rules, request.share
  for _, rule in ipairs(rules) do rule.counter = counters[rule.code] end
  request.spentFrom = rules
  if share then
    share.counter = counters[share.code]
    if request.priority == 'background' then
      request.spentFrom = {unpack(rules)}
      request.spentFrom[#rules + 1] = share
    end
  end
end

local function load()
  local text = call('HGET', key, 's')
  if not text then return nil end
  local ledger = {decode(text)}
  local whole = #ledger == 2 or type(ledger[#ledger]) == 'table'
  if whole and ledger[1] > 0 and ledger[2] >= 0 then return ledger end
  error('not a ledger')
end

for at = first, #keys do
  key, changed = keys[at], false
  local readable, ledger = pcall(load)
  if not readable then unreadable[#unreadable + 1] = at end
  if not readable or (ledger and ledger[1] <= now) then
    call('DEL', key)
    ledger = nil
  end
  ledger = ledger or {0, 0}

  local request, expiry = requests[positions and positions[at] or 1], ledger[1]
  local position, remaining, resetAt, retryAfter, refillAt, activity = decide(ledger, request)
  if changed and ledger[1] > now then
    call('HSET', key, 's', encode(unpack(ledger)))
    -- No key expires while a script runs, so one that had this expiry still has it.
    if ledger[1] ~= expiry then call('PEXPIREAT', key, ledger[1]) end
  end

  reply[size + 1], reply[size + 2] = position, remaining
  reply[size + 3], reply[size + 4] = resetAt, retryAfter
  size = size + 4
  if refillAt then
    size = size + 1
    reply[size] = refillAt
  end
  if activity and request.action == 'peek' then
    size = size + 1
    reply[size] = activity
  end
end
return reply
`;
