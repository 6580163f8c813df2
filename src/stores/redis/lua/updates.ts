/** Compare-and-swap, and the updates that need none. */
export const UPDATES = `
local function versionOf(stored)
  if type(stored) == 'string' then return redis.sha1hex(stored) end
  return stored == 0 and '' or 'other type'
end

local function swap(letter, key, beside, version, text, ttl)
  local stored = read(key)
  if failed(stored) then return stored end
  if versionOf(stored) ~= version then return 0 end
  local answer = store(key, text, ttl)
  return letter == 'z' and done(answer) or written(answer, key, beside)
end

-- The clocks of the writer and the caller may differ, so the key's own expiry has the last word.
local function isFresh(key, expires, keptUntil, now)
  if type(expires) ~= 'number' or (keptUntil == nil and now < expires) then return true end
  local left = call('PTTL', key)
  if keptUntil == nil then return left ~= -1 end
  if type(keptUntil) ~= 'number' or type(left) ~= 'number' or left < 0 then return now < expires end
  return left > keptUntil - expires
end

local function update(letter, key, beside, text, ttl, by, tokens, valid, now)
  local stored, live, entry, extras = read(key), false, nil, nil
  if failed(stored) then return stored end
  if type(stored) == 'string' then
    local parsed
    parsed, entry = pcall(cjson.decode, stored)
    if not parsed or type(entry) ~= 'table' then return {0, stored} end
    extras = type(entry.tierkeep) == 'table' and entry.tierkeep or {}
    live = (entry.value ~= nil or entry.deflated ~= nil)
      and isFresh(key, entry.expires, extras['until'], tonumber(now))
    if live and letter ~= 'x' and type(extras.tags) == 'table' and #extras.tags > 0 then
      local own = ''
      for _, stamp in ipairs(extras.tags) do
        own = own .. ' ' .. tostring(type(stamp) == 'table' and stamp[2])
      end
      if own ~= tokens then return {0, stored} end
      live = valid == '1'
    end
  end

  local answer
  if letter == 'x' or not live then
    answer = written(store(key, text, ttl), key, beside)
  elseif letter == 'i' and type(entry.value) == 'number' then
    local rest = string.match(stored, '^{"value":[%d.eE+-]+([,}].-)%s*$')
    if not rest or extras.types ~= nil or (extras.v or 1) ~= 1 then return {0, stored} end
    local total = entry.value + tonumber(by)
    if math.abs(total) <= ${Number.MAX_SAFE_INTEGER} then
      local sum = '{"value":' .. string.format('%.17g', total) .. rest
      answer = written(put('SET', key, sum, 'KEEPTTL'), key, beside)
    end
  elseif letter == 'i' and extras.types ~= nil then
    return {0, stored}
  end
  if failed(answer) then return answer end
  return live and {2, stored} or {1, 0}
end
`;

/** Their branches in the script's loop. */
export const UPDATE_CASES = `
  elseif letter == 'v' then
    local stored = read(key)
    answer = failed(stored) and stored or {versionOf(stored), stored}
  elseif letter == 's' or letter == 'z' then
    answer, at = swap(letter, key, beside, ARGV[at], ARGV[at + 1], ARGV[at + 2]), at + 3
  elseif letter == 'd' or letter == 'i' or letter == 'x' then
    answer, at = update(letter, key, beside, unpack(ARGV, at, at + 5)), at + 6`;
