/** Compare-and-swap, and the updates that need none. */
export const UPDATES = `
local function versionOf(stored)
  if type(stored) == 'string' then return redis.sha1hex(stored) end
  return stored == 0 and '' or 'other type'
end

local function swap(letter, key, lease, version, text, ttl)
  local stored = read(key)
  if failed(stored) then return stored end
  if versionOf(stored) ~= version then return 0 end
  if letter == 's' then return written(store(key, text, ttl), key, lease) end
  local answer = store(key, text == '' and '' or text .. (blanksAfter(stored) or ''), ttl)
  if failed(answer) then return answer end
  if letter == 'k' then announce(key) end
  return 1
end

-- The clocks of the writer and the caller may differ, so the key's own expiry has the last word.
local function isFresh(key, expires, keptUntil, now)
  if type(expires) ~= 'number' or (keptUntil == nil and now < expires) then return true end
  local left = call('PTTL', key)
  if keptUntil == nil then return left ~= -1 end
  if type(keptUntil) ~= 'number' or type(left) ~= 'number' or left < 0 then return now < expires end
  return left > keptUntil - expires
end

local function update(letter, key, lease, text, ttl, by, tokens, valid, now)
  local stored, live, entry, beside = read(key), false, nil, nil
  if failed(stored) then return stored end
  if type(stored) == 'string' then
    local parsed
    parsed, entry = pcall(cjson.decode, stored)
    if not parsed or type(entry) ~= 'table' then return {0, stored} end
    beside = type(entry.tierkeep) == 'table' and entry.tierkeep or {}
    live = (entry.value ~= nil or entry.deflated ~= nil)
      and isFresh(key, entry.expires, beside['until'], tonumber(now))
    if live and letter ~= 'x' and type(beside.tags) == 'table' and #beside.tags > 0 then
      local own = ''
      for _, stamp in ipairs(beside.tags) do
        own = own .. ' ' .. tostring(type(stamp) == 'table' and stamp[2])
      end
      if own ~= tokens then return {0, stored} end
      live = valid == '1'
    end
  end

  local answer
  if letter == 'x' or not live then
    answer = written(store(key, text, ttl), key, lease)
  elseif letter == '+' and type(entry.value) == 'number' then
    local rest = string.match(stored, '^{"value":[%d.eE+-]+([,}].-)%s*$')
    if not rest or beside.types ~= nil or (beside.v or 1) ~= 1 then return {0, stored} end
    local total = entry.value + tonumber(by)
    if math.abs(total) <= ${Number.MAX_SAFE_INTEGER} then
      local sum = '{"value":' .. string.format('%.17g', total) .. rest
      answer = written(put('SET', key, sum, 'KEEPTTL'), key, lease)
    end
  elseif letter == '+' and beside.types ~= nil then
    return {0, stored}
  end
  if failed(answer) then return answer end
  return live and {2, stored} or {1, 0}
end
`;

/** Their branches in the script's loop. */
export const UPDATE_CASES = `
  elseif letter == 'i' then
    local stored = read(key)
    answer = failed(stored) and stored or {versionOf(stored), stored}
  elseif letter == 's' or letter == 'k' or letter == 'S' then
    answer = swap(letter, key, lease, ARGV[at], ARGV[at + 1], ARGV[at + 2])
    at = at + 3
  elseif letter == '=' or letter == '+' or letter == 'x' then
    answer = update(letter, key, lease, unpack(ARGV, at, at + 5))
    at = at + 6`;
