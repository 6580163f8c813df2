/** In a reply, where a key's bytes would be. Any other number there means that it has none. */
export const WRONG_TYPE = -1;

/** What the other parts of the script use: reads, and writes that respect `maxmemory`. */
export const BASICS = `
local function failed(answer)
  return type(answer) == 'table' and answer.err ~= nil
end

-- Redis lets a script that has written once go on past maxmemory, so a delete would open the door
-- for the sets behind it. An empty write asks first, unless a set has answered the question.
local asked, full = #letters == 1, nil
local function put(...)
  if full then return full end
  local answer = call(...)
  local cause = type(answer) == 'table' and answer.err
  if cause and (string.find(cause, 'OOM', 1, true) or string.find(cause, 'Out of memory', 1, true)) then
    full = answer
  end
  asked = true
  return answer
end

local function remove(command, key, ...)
  if not asked then put('SETRANGE', key, '0', '') end
  return call(command, key, ...)
end

local function read(key)
  local stored = call('GET', key)
  if failed(stored) and string.find(stored.err, 'WRONGTYPE', 1, true) then return ${WRONG_TYPE} end
  return stored or 0
end

local function store(key, text, ttl)
  if text == '' then return remove('UNLINK', key) end
  if ttl == '' then return put('SET', key, text) end
  return put('SET', key, text, 'PX', ttl)
end

local function done(answer, code)
  return failed(answer) and answer or code or 1
end

-- What follows a write that others must know of. It ends the lease that is beside the entry.
local function written(answer, key, beside)
  if failed(answer) then return answer end
  changed = changed or {}
  changed[#changed + 1] = key
  return beside and done(call('UNLINK', beside)) or 1
end
`;
