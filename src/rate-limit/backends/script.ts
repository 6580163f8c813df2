import { ACTIVITY_LUA } from '../adaptive/activity.js';
import { SPLIT_LUA } from '../adaptive/split.js';
import { ALGORITHMS } from '../algorithms/index.js';
import { DECIDE_LUA } from '../decide.js';
import { LEDGER_LUA } from '../ledger.js';

const COUNTERS = Object.values(ALGORITHMS).map(({ code, lua }) => `${code} = ${lua},`);

/**
 * Decides a batch of requests in order, one for each of KEYS.
 *
 * ARGV[1] is JSON: the distinct requests, then for each key the place of its request among them.
 * The reply is the time, a list of the keys that were unreadable, and four numbers for each key.
 * A `peek` at an adaptive key adds its activity.
 *
 * Every part sees `now`, the `key` in hand, and `changed`, which it sets to have the ledger saved.
 */
export const SCRIPT = `
local call, floor, ceil, min, max = redis.call, math.floor, math.ceil, math.min, math.max
local encode, decode, unpack, pcall = cmsgpack.pack, cmsgpack.unpack, unpack, pcall
local clock = redis.call('TIME')
local now = clock[1] * 1000 + floor(clock[2] / 1000)
local key, changed

local counters = {${COUNTERS.join('\n')}}
${LEDGER_LUA}${ACTIVITY_LUA}${SPLIT_LUA}${DECIDE_LUA}
local requests, places = unpack(cjson.decode(ARGV[1]))
for _, request in ipairs(requests) do
  for _, rule in ipairs(request.rules) do rule.counter = counters[rule.id:sub(1, 1)] end
  if request.share then request.share.counter = counters[request.share.id:sub(1, 1)] end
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

  local request, expiry = requests[places[at]], ledger[1]
  local place, remaining, resetAt, retryAfter, activity = decide(ledger, request)
  if changed and ledger[1] > now then
    call('HSET', key, 's', encode(unpack(ledger)))
    -- No key expires while a script runs, so one that had this expiry still has it.
    if ledger[1] ~= expiry then call('PEXPIREAT', key, ledger[1]) end
  end

  reply[size + 1], reply[size + 2] = place, remaining
  reply[size + 3], reply[size + 4] = resetAt, retryAfter
  size = size + 4
  if activity and request.action == 'peek' then
    size = size + 1
    reply[size] = activity
  end
end
return reply
`;
