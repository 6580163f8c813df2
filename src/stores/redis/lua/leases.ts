import { WRONG_TYPE } from './basics.js';

/** Matches what an absent key holds while it is loaded, and gives the number of loads under way. */
export const PLACEHOLDER = /^\{"expires":(\d+),"tierkeep":\{"v":1,"guard":/;

/**
 * Leases. The turn is the lease key. The guard lives in the entry's own key, so that a write by any
 * release removes it, however long ago the turn lapsed: a stored entry gets blanks after its JSON, and an absent key gets a placeholder
 * that every reader takes for an expired entry. See docs/storage-format.md.
 */
export const LEASES = `
local function placeholder(loads, guard)
  return '{"expires":' .. loads .. ',"tierkeep":{"v":1,"guard":"' .. guard .. '"}}'
end

local function readPlaceholder(stored)
  return string.match(stored, '^{"expires":(%d+),"tierkeep":{"v":1,"guard":"([^"]*)"}}$')
end

local function acquire(mode, key, lease, open, token, ttl, guardTtl)
  local found = call('MGET', key, open)
  if found.err then return found end
  local stored, loads, guard = found[1], nil, nil
  if stored then loads, guard = readPlaceholder(stored) end
  local entry = not loads and stored or 0
  if mode == 'a' and entry ~= 0 then return entry end

  local turn = false
  if mode == 't' then
    turn, loads = put('SET', lease, token .. '+', 'PX', ttl), nil
  elseif not found[2] then
    turn = put('SET', lease, token, 'PX', ttl, 'NX')
    if not turn then
      local holder = call('GET', lease)
      if failed(holder) then return holder end
      turn = holder == token or holder == token .. '+'
      if not turn and mode ~= 'h' then
        -- The plus asks the holder to tell of its end. An earlier release tells without being asked.
        if string.match(holder, '^~.*[^+]$') then put('SETRANGE', lease, #holder, '+') end
        return {0, (string.gsub(holder, '%+$', '')), entry}
      end
    end
  end
  if turn and turn ~= true and turn.err then return turn end

  local answer = true
  if not stored then
    guard, answer = token, put('SET', key, placeholder(1, token), 'PX', guardTtl, 'NX')
    if not answer then guard, entry = '', ${WRONG_TYPE} end
  elseif entry == 0 then
    guard = loads and guard or token
    answer = put('SET', key, placeholder((loads or 0) + 1, guard), 'PX', guardTtl)
  else
    guard = blanksAfter(stored)
    if not guard or mode == 't' then
      local at = #stored - (guard and #guard or 0)
      guard = '\\n' .. string.gsub(string.gsub(redis.sha1hex(token), '[0-7]', ' '), '%x', '\\t')
      answer = put('SETRANGE', key, at, guard)
    end
  end
  if failed(answer) then return answer end
  if turn and guard == token then return 1 end
  return {turn and 1 or 2, guard, entry}
end

local function release(key, lease, open, token, guard, openFor)
  local holder, stored = call('GET', lease), read(key)
  local hasTurn = holder == token or holder == token .. '+'
  local loads, current = nil, nil
  if type(stored) == 'string' then loads, current = readPlaceholder(stored) end
  local guarded = (current or blanksAfter(stored)) == guard or (hasTurn and guard == '')
  if not hasTurn and not guarded then return 0 end
  if open and openFor ~= '0' then put('SET', open, '', 'PX', openFor) end
  local answer
  if guarded and loads == '1' then answer = remove('UNLINK', key)
  elseif guarded and loads then put('SET', key, placeholder(loads - 1, current), 'KEEPTTL') end
  if hasTurn then answer = remove('UNLINK', lease) end
  if failed(answer) then return answer end
  if hasTurn and holder ~= token then
    released = released or {}
    released[#released + 1] = string.sub(key, ARGV[4] + 1)
  end
  return 1
end

local function commit(fills, key, lease, open, token, guard, text, ttl)
  local holder = call('GET', lease)
  if holder ~= token and holder ~= token .. '+' then
    local stored = read(key)
    if type(stored) ~= 'string' then return failed(stored) and stored or 0 end
    if (select(2, readPlaceholder(stored)) or blanksAfter(stored)) ~= guard then return 0 end
  end
  local answer = store(key, text, ttl)
  if failed(answer) then
    release(key, lease, nil, token, guard)
    return answer
  end
  if open then call('UNLINK', open) end
  if not fills or holder ~= token then return written(answer, key, lease) end
  call('UNLINK', lease)
  return 2
end
`;
