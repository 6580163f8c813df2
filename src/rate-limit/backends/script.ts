import { ACTIVITY_LUA } from '../adaptive/activity.js';
import { SPLIT_LUA } from '../adaptive/split.js';
import { BLOCK_LUA } from '../block.js';
import { DECIDE_LUA } from '../decide-lua.js';
import { LEDGER_LUA } from '../ledger.js';
import type { Plan } from '../plan.js';

/**
 * The script that decides a batch of requests in order, one for each of KEYS. Redis defines a
 * script's functions anew on every call, so it holds only the algorithms that `plan` uses.
 *
 * ARGV[1] is JSON: the distinct requests, then for each key the position of its request among them,
 * which is left out if there is only one. The reply is the time, a list of the keys that were
 * unreadable, and four numbers for each key. A detailed request adds `refillAt`, and a `peek` at an
 * adaptive key adds its activity.
 *
 * Every part sees `now`, the current `key`, and `changed`, which it sets to have the ledger saved.
 */
export function scriptFor({ rules, adaptive }: Plan): string {
  const used = new Set([...rules, ...(adaptive ? [adaptive.share] : [])].map((r) => r.counter));
  const counters = [...used].map(({ code, lua }) => `${code} = ${lua},`).sort();
  return `
local call, floor, ceil, min, max = redis.call, math.floor, math.ceil, math.min, math.max
local encode, decode, unpack, pcall, huge = cmsgpack.pack, cmsgpack.unpack, unpack, pcall, math.huge
local now = serverTime()
if not now then return redis.error_reply('ERR Redis takes no writes: it is full or read-only.') end
local key, changed

local counters = {${counters.join('\n')}}
${LEDGER_LUA}${BLOCK_LUA}${adaptive ? ACTIVITY_LUA + SPLIT_LUA : ''}${DECIDE_LUA}${MAIN_LUA}`;
}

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

local unreadable = {}
local keys, reply, size = KEYS, {now, unreadable}, 2
for at = 1, #keys do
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
