import { clockLua } from './clock.js';
import type { Features } from './connection/route.js';
import { BASICS, WRONG_TYPE } from './lua/basics.js';
import { FILLED, LEASES, LONE_COMMITS } from './lua/leases.js';
import { UPDATE_CASES, UPDATES } from './lua/updates.js';
import { Script, TAKES_VALUES } from './script.js';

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
 * KEYS: for each operation its key, and if its letter is a capital, its lease key. Then a scratch
 * key, if the clock needs one.
 * ARGV: the time after which to do nothing ('' if the clock is not needed), a letter per operation,
 * and their arguments. To announce: the channel, the head of the message, and the length of the
 * namespace prefix.
 * Reply: the time in ms (or 0), a status, then the answers. The status is 0 if it came too late, 1,
 * the error from PUBLISH, or the message if a script may not publish. The answers are left out if
 * all are `FILLED`.
 *
 * commands.ts gives each letter its meaning.
 */
function applySource(features: Features, withUpdates: boolean): string {
  return `
local call, letters, filled = redis.pcall, ARGV[2], 0${LONE_COMMITS}${clockLua(features)}
local now = ARGV[1] ~= '' and serverTime(KEYS[#KEYS]) or 0
if now > 0 and now > tonumber(ARGV[1]) then return {now, 0} end

local reply, changed = {now, 1}, nil
${BASICS}${LEASES}${withUpdates ? UPDATES : ''}
local keyAt, at = 1, 3
for i = 1, #letters do
  local given = string.sub(letters, i, i)
  local letter, key, answer = string.lower(given), KEYS[keyAt], 0
  local beside = given ~= letter and KEYS[keyAt + 1]
  keyAt = keyAt + (beside and 2 or 1)
  if i <= filled then answer, at = ${FILLED}, at + 3
  elseif letter == 'c' or letter == 'o' then
    answer = commit(letter == 'o', key, beside, string.match(ARGV[at], '%S+'), ARGV[at + 1], ARGV[at + 2], beside and ARGV[at + 3])
    at = at + (beside and 4 or 3)
  elseif letter == 'a' or letter == 'f' or letter == 'h' or letter == 't' then
    answer = take(letter, key, beside, ARGV[at], ARGV[at + 1], ARGV[at + 2], ARGV[beside and at + 3 or at])
    at = at + (beside and 4 or 3)
  elseif letter == 'w' then
    answer, at = written(store(key, ARGV[at], ARGV[at + 1]), key, beside), at + 2
  elseif letter == 'q' then
    answer, at = done(store(key, ARGV[at], ARGV[at + 1])), at + 2
  elseif letter == 'n' then
    answer, at = renew(key, unpack(ARGV, at, at + 3)), at + 4
  elseif letter == 'r' then
    answer, at = release(key, unpack(ARGV, at, at + 3)), at + 4${withUpdates ? UPDATE_CASES : ''}
  end
  reply[i + 2] = answer
end

if changed and ARGV[at] then
  for i = 1, #changed do changed[i] = string.sub(changed[i], ARGV[at + 2] + 1) end
  local message = ARGV[at + 1] .. ',"keys":' .. cjson.encode(changed) .. '}'
  ${features.publishInScripts ? PUBLISH_INSIDE : 'reply[2] = message'}
end
return reply
`;
}

const PUBLISH_INSIDE = `local answer = call('PUBLISH', ARGV[at], message)
  if failed(answer) then reply[2] = answer end`;

/**
 * APPLY for nothing but sets, at about half the cost. It stops at the first error.
 *
 * KEYS: the keys, and then their lease keys.
 * ARGV: the time after which to do nothing, and each text and TTL. To announce: a channel and a message.
 * Reply: the time in ms, or its negative if it came too late.
 */
export const WRITE = new Script(
  `
local call, KEYS, ARGV, count = redis.call, KEYS, ARGV, #KEYS / 2
local clock = call('TIME')
local now = clock[1] * 1000 + clock[2] / 1000
if now > tonumber(ARGV[1]) then return -now end
for i = 1, count do
  local text, ttl = ARGV[2 * i], ARGV[2 * i + 1]
  if text == '' then call('UNLINK', KEYS[i])
  elseif ttl == '' then call('SET', KEYS[i], text)
  else call('SET', KEYS[i], text, 'PX', ttl) end
end
call('UNLINK', unpack(KEYS, count + 1))
if ARGV[2 * count + 2] then call('PUBLISH', unpack(ARGV, 2 * count + 2)) end
return now
`,
  TAKES_VALUES,
);

/** Lua makes a script's functions afresh at each run, so the common batches get a shorter one. */
export const APPLY = new Script((features) => applySource(features, false), TAKES_VALUES);
export const APPLY_WITH_UPDATES = new Script(
  (features) => applySource(features, true),
  TAKES_VALUES,
);
