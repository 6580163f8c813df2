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

local function attempt(request)
  changed = false
  local text = call('HGET', key, 's')
  local ledger = text and cmsgpack.unpack(text)
  if ledger and ledger[1] <= now then
    call('DEL', key)
    ledger = nil
  end
  ledger = ledger or {0, 0, {}}
  local expiry = ledger[1]
  local place, remaining, resetAt, retryAfter, activity = decide(ledger, request)
  if changed and ledger[1] > now then
    call('HSET', key, 's', cmsgpack.pack(ledger))
    if ledger[1] ~= expiry then call('PEXPIREAT', key, ledger[1]) end
  end
  return place, remaining, resetAt, retryAfter, activity
end

local unreadable = {}
local reply, size = {now, unreadable}, 2
for at = 1, #KEYS do
  key = KEYS[at]
  local request = requests[places[at]]
  local done, place, remaining, resetAt, retryAfter, activity = pcall(attempt, request)
  if not done then
    -- Redis's own refusals (OOM, READONLY, an ACL) are no reason to drop a key's state.
    local fault = type(place) == 'table' and place.err or place
    if not (fault:find('WRONGTYPE') or fault:find('^user_script') or fault:find('in input')) then
      return redis.error_reply(fault)
    end
    unreadable[#unreadable + 1] = at
    call('DEL', key)
    place, remaining, resetAt, retryAfter, activity = attempt(request)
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
