import { FIELDS_AT, LEASE_IN_LUA, LEASE_PATTERN } from '../lease-text.js';

/** Starts the guard of a forced load, over whose lease no older load may commit. */
export const FORCED = '!';

/** The answers of a commit or a release that took effect, besides 1. */
export const FILLED = 2;
export const AWAITED = 3;

/**
 * Most batches hold nothing but commits of loads that met no other. One read serves them all, and the
 * script ends before Lua has made its functions. At the first that meets more, the rest takes over.
 */
export const LONE_COMMITS = `
if string.find(letters, '^c+$') then
  local KEYS, ARGV, find = KEYS, ARGV, string.find
  local found = redis.call('MGET', unpack(KEYS))
  for i = 1, #letters do
    local text, ttl = ARGV[3 * i + 1], ARGV[3 * i + 2]
    if text == '' or find(found[i] or '', ARGV[3 * i], ${FIELDS_AT}, true) ~= ${FIELDS_AT} then break end
    if (ttl == '' and call('SET', KEYS[i], text) or call('SET', KEYS[i], text, 'PX', ttl)).err then break end
    filled = i
  end
  if filled == #letters then return {0, 1} end
end
`;

/**
 * The table of a lease's states and moves in docs/architecture.md. A lease's `home` is the entry's
 * own key while that is absent, and otherwise the lease key `beside` it.
 */
export const LEASES = `
local function parse(text)
  if type(text) ~= 'string' then return nil end
  local guard, state, loads, holder, deadline = string.match(text, '${LEASE_PATTERN}')
  return guard, state, loads, holder == '=' and guard or holder, deadline
end

local function save(home, guard, state, loads, holder, deadline, ...)
  return put('SET', home, ${LEASE_IN_LUA}, ...)
end

-- Where the clock cannot be read no write works either, so nobody is worth waiting for.
local function lasts(deadline)
  return now > 0 and now < tonumber(deadline)
end

local function take(mode, key, beside, token, ttl, life, name)
  local home, text, entry = key, read(key), 0
  if failed(text) then return text end
  if not parse(text) then
    entry = text
    if entry ~= 0 and mode == 'a' then return entry end
    -- An entry can expire during its refresh, whose lease is then still beside it.
    local other = beside and read(beside)
    if entry ~= 0 or (mode ~= 't' and parse(other)) then home, text, life = beside, other, ttl end
  end
  if mode == 't' then text = 0 end

  local guard, state, loads, holder, deadline = parse(text)
  if type(text) == 'string' and not guard then
    -- The lease key holds the bare token of a load of an earlier release.
    return mode == 'h' and {2, name, entry, 1} or {0, (string.gsub(text, '%+$', '')), entry}
  elseif holder ~= token then
    if not guard or not lasts(deadline) then
      guard, holder, state, deadline = guard or name, token, 'held', now + ttl
    elseif state ~= 'open' and mode ~= 'h' then
      -- A server that refuses this would refuse the holder's commit too, so it is not waited for.
      local marked = state == 'held' and save(home, guard, 'awaited', loads, holder, deadline, 'KEEPTTL')
      return done(marked, {0, holder, entry})
    end
    if holder == '-' then holder = token end
    local answer = save(home, guard, state, (loads or 0) + 1, holder, deadline, 'PX', life)
    if failed(answer) then return answer end
    if mode == 't' and home == key then call('UNLINK', beside) end
  end
  if guard == token and home == key then return 1 end
  return {holder == token and state ~= 'open' and 1 or 2, guard, entry, home == key and 0 or 1}
end

local function renew(home, token, own, ttl, life)
  local guard, state, loads, holder, deadline = parse(read(home))
  if guard ~= own then return 0 end
  if holder == token and state == 'open' and not lasts(deadline) then state = 'held' end
  if holder == token and state ~= 'open' then deadline = now + ttl end
  return done(save(home, guard, state, loads, holder, deadline, 'PX', life))
end

local function release(home, token, own, openFor, life)
  local guard, state, loads, holder, deadline = parse(read(home))
  if guard ~= own and holder ~= token then return 0 end
  local endsWait = state == 'awaited' and (holder == token or openFor ~= '0')
  if openFor ~= '0' then state, deadline = 'open', now + openFor
  elseif holder == token and state ~= 'open' then state, deadline = 'held', 0 end
  if holder == token then holder = '-' end
  loads = math.max(loads - 1, 0)
  if loads == 0 then life = lasts(deadline) and state == 'open' and deadline - now end
  local answer = life and save(home, guard, state, loads, holder, deadline, 'PX', life)
  if loads == 0 and (not answer or failed(answer)) then answer = remove('UNLINK', home) end
  return done(answer, endsWait and ${AWAITED})
end

local function commit(forced, key, beside, own, text, ttl, version)
  local other, isAlone = beside and parse(read(beside)), false
  if other ~= own then
    local stored = read(key)
    if failed(stored) then return stored end
    local guard, state, loads = parse(stored)
    isAlone = guard == own and state ~= 'awaited' and loads == '1'
    -- The key holds the very text if this commit is a repeat, and the first one was carried out.
    if guard ~= own and stored ~= text then
      local isOvertaken = other and string.sub(other, 1, 1) == '${FORCED}'
      local mayCompare = version and version ~= '' and type(stored) == 'string' and not isOvertaken
      if not (mayCompare and redis.sha1hex(stored) == version) then
        -- The entry may be older than a forced load. Any lease that is there now is newer.
        return forced and done(written(not guard and store(key, ''), key), 0) or 0
      end
    end
  end
  local answer = store(key, text, ttl)
  if not beside then return done(answer, isAlone and ${FILLED} or ${AWAITED}) end
  return written(answer, key, (forced or other == own) and beside)
end
`;
