import { Script } from './script.js';

// None of these scripts declares flags. With a `#!lua` line Redis would refuse a whole script that
// may write when it is out of memory or read-only, and so refuse its reads and deletes too.

/** In a reply, where a key's bytes would be. Any other number there means that it has none. */
export const WRONG_TYPE = -1;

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
 * KEYS: each operation's key, then its lease.
 * ARGV: the time after which to do nothing, the channel (or ''), the head of the message, the
 * length of the namespace prefix, a letter per operation, then the operations' arguments.
 * Reply: the time in ms, then 0 if too late, else 1 or the error from PUBLISH, then the answers.
 *
 * Letters: acquire if Absent, if Free or by Theft; Commit; reNew; Release; Inspect; Write; Swap.
 * A write or a swap is quiet if its letter is a capital, and a delete if its text is empty.
 */
export const APPLY = new Script(`
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
if ARGV[1] ~= '' and now > tonumber(ARGV[1]) then return {now, 0} end

local call, letters, keyStart = redis.pcall, ARGV[5], ARGV[4] + 1
local reply, changed, released = {now, 1}, {}, {}

local function failed(answer)
  return type(answer) == 'table' and answer.err ~= nil
end

-- Redis lets a script that has written once go on past maxmemory, so a delete would open the door
-- for the sets behind it. An empty write asks first, and changes nothing.
local full
if #letters > 1 then
  local answer = call('SETRANGE', KEYS[2], '0', '')
  if failed(answer) and string.find(answer.err, 'OOM', 1, true) then full = answer end
end

local function read(key)
  local stored = call('GET', key)
  if failed(stored) and string.find(stored.err, 'WRONGTYPE', 1, true) then return ${WRONG_TYPE} end
  return stored or 0
end

local function versionOf(stored)
  if type(stored) == 'string' then return redis.sha1hex(stored) end
  return stored == 0 and '' or 'other type'
end

local function write(key, lease, text, ttl, quiet)
  local answer
  if text == '' then answer = call('UNLINK', key)
  elseif full then answer = full
  elseif ttl == '' then answer = call('SET', key, text)
  else answer = call('SET', key, text, 'PX', ttl) end
  if failed(answer) then return answer end
  if quiet then return 1 end
  changed[#changed + 1] = string.sub(key, keyStart)
  answer = call('UNLINK', lease)
  return failed(answer) and answer or 1
end

local function acquire(key, lease, token, ttl, mode)
  local stored = read(key)
  if failed(stored) then return stored end
  if mode == 'a' and stored ~= 0 then return stored end
  local taken
  if full then taken = full
  elseif mode == 't' then taken = call('SET', lease, token, 'PX', ttl)
  else taken = call('SET', lease, token, 'PX', ttl, 'NX') end
  if failed(taken) then return taken end
  taken = taken and 1 or 0
  return stored == 0 and taken or {taken, stored}
end

local function release(key, lease)
  local answer = call('UNLINK', lease)
  if failed(answer) then return answer end
  released[#released + 1] = string.sub(key, keyStart)
  return 1
end

local at = 6
for i = 1, #letters do
  local letter, key, lease, answer = string.sub(letters, i, i), KEYS[2 * i - 1], KEYS[2 * i], 0
  if letter == 'a' or letter == 'f' or letter == 't' then
    answer = acquire(key, lease, ARGV[at], ARGV[at + 1], letter)
    at = at + 2
  elseif letter == 'c' then
    if call('GET', lease) == ARGV[at] then
      answer = write(key, lease, ARGV[at + 1], ARGV[at + 2])
      if failed(answer) then release(key, lease) end
    end
    at = at + 3
  elseif letter == 'w' or letter == 'W' then
    answer = write(key, lease, ARGV[at], ARGV[at + 1], letter == 'W')
    at = at + 2
  elseif letter == 's' or letter == 'S' then
    local stored = read(key)
    if failed(stored) then answer = stored
    elseif versionOf(stored) == ARGV[at] then
      answer = write(key, lease, ARGV[at + 1], ARGV[at + 2], letter == 'S')
    end
    at = at + 3
  elseif letter == 'i' then
    local stored = read(key)
    answer = failed(stored) and stored or {versionOf(stored), stored}
  elseif letter == 'n' then
    if call('GET', lease) == ARGV[at] then answer = call('PEXPIRE', lease, ARGV[at + 1]) end
    at = at + 2
  else
    if call('GET', lease) == ARGV[at] then answer = release(key, lease) end
    at = at + 1
  end
  reply[i + 2] = answer
end

if ARGV[2] ~= '' and #changed + #released > 0 then
  local message = ARGV[3]
  if #changed > 0 then message = message .. ',"keys":' .. cjson.encode(changed) end
  if #released > 0 then message = message .. ',"released":' .. cjson.encode(released) end
  local answer = call('PUBLISH', ARGV[2], message .. '}')
  if failed(answer) then reply[2] = answer end
end
return reply
`);
