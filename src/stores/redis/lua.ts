import { clockLua } from './clock.js';
import type { Features } from './connection/route.js';
import { BASICS, WRONG_TYPE } from './lua/basics.js';
import { LEASES } from './lua/leases.js';
import { UPDATE_CASES, UPDATES } from './lua/updates.js';
import { Script } from './script.js';

// None of these scripts declares flags. With a `#!lua` line Redis would refuse a whole script that
// may write when it is out of memory or read-only, and so refuse its reads and deletes too.

/** MGET, except that it tells a key of another type from a missing one. */
export const READ = new Script(`
local values = redis.call('MGET', unpack(KEYS))
local missing = {}
for i = 1, #KEYS do
  if not values[i] then missing[#missing + 1] = KEYS[i] end
end
if #missing > 0 and redis.call('EXISTS', unpack(missing)) > 0 then
  for i = 1, #KEYS do
    if not values[i] and redis.call('EXISTS', KEYS[i]) == 1 then values[i] = ${WRONG_TYPE} end
  end
end
return values
`);

/**
 * Applies operations in order, and announces what changed in one message.
 *
 * KEYS: for each operation its key, its lease key, and for some its open key. Then a scratch key, if
 * the clock needs one.
 * ARGV: the time after which to do nothing (or ''), the channel (or ''), the head of the message, the
 * length of the namespace prefix, a letter per operation, then the operations' arguments.
 * Reply: the time in ms (or 0), a status, then the answers. The status is 0 if it came too late, 1,
 * the error from PUBLISH, or the message if a script may not publish.
 *
 * batch.ts gives each letter its meaning.
 */
function applySource(features: Features, withUpdates: boolean): string {
  return `
${clockLua(features)}
local now = ARGV[1] ~= '' and serverTime(KEYS[#KEYS]) or 0
if now > 0 and now > tonumber(ARGV[1]) then return {now, 0} end

local call, letters, reply, changed, released = redis.pcall, ARGV[5], {now, 1}, nil, nil
${BASICS}${LEASES}${withUpdates ? UPDATES : ''}
local keyAt, at = 1, 6
for i = 1, #letters do
  local letter, key, lease, open = string.sub(letters, i, i), KEYS[keyAt], KEYS[keyAt + 1], KEYS[keyAt + 2]
  local answer = 0
  keyAt = keyAt + 2
  if letter == 'a' or letter == 'f' or letter == 'h' or letter == 't' then
    answer = acquire(letter, key, lease, open, ARGV[at], ARGV[at + 1], ARGV[at + 2])
    keyAt, at = keyAt + 1, at + 3
  elseif letter == 'c' or letter == 'C' or letter == 'o' then
    if letter == 'o' then keyAt = keyAt + 1 else open = nil end
    local guard = ARGV[at + 1] == '' and ARGV[at] or ARGV[at + 1]
    answer = commit(letter == 'c', key, lease, open, ARGV[at], guard, ARGV[at + 2], ARGV[at + 3])
    at = at + 4
  elseif letter == 'w' then
    answer = written(store(key, ARGV[at], ARGV[at + 1]), key, lease)
    at = at + 2
  elseif letter == 'W' then
    answer = store(key, ARGV[at], ARGV[at + 1])
    if not failed(answer) then answer = 1 end
    at = at + 2
  elseif letter == 'n' then
    local holder = call('GET', lease)
    if holder == ARGV[at] or holder == ARGV[at] .. '+' then
      answer = remove('PEXPIRE', lease, ARGV[at + 1])
    end
    at = at + 2
  elseif letter == 'r' then
    answer = release(key, lease, open, ARGV[at], ARGV[at + 1], ARGV[at + 2])
    keyAt, at = keyAt + 1, at + 3${withUpdates ? UPDATE_CASES : ''}
  end
  reply[i + 2] = answer
end

if ARGV[2] ~= '' and (changed or released) then
  local message = ARGV[3]
  if changed then message = message .. ',"keys":' .. cjson.encode(changed) end
  if released then message = message .. ',"released":' .. cjson.encode(released) end
  ${features.publishInScripts ? PUBLISH_INSIDE : "reply[2] = message .. '}'"}
end
return reply
`;
}

const PUBLISH_INSIDE = `local answer = call('PUBLISH', ARGV[2], message .. '}')
  if failed(answer) then reply[2] = answer end`;

/** Lua makes a script's functions afresh at each run, so the common batches get a shorter one. */
export const APPLY = new Script((features) => applySource(features, false));
export const APPLY_WITH_UPDATES = new Script((features) => applySource(features, true));
