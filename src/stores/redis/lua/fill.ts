import { clockLua } from '../clock.js';
import { Script } from '../script.js';
import { WRONG_TYPE } from './basics.js';

/** The FILL script's answers. A lookup that finds something gives its text instead. */
export const FILL_ANSWERS = { undecided: 0, leased: 1, filled: 2, awaited: 3 } as const;

/**
 * The two steps of a miss that meets no other load, with as few commands as they can have: `first`
 * lookups, and commits of absent keys. Anything else it leaves `undecided`, for APPLY.
 *
 * KEYS: the commits' lease keys, their keys, the lookups' keys, their lease keys.
 * ARGV: the time after which to do nothing (or ''), the number of commits, then each commit's token,
 * text and TTL. If there are lookups: the TTLs of a turn and of a guard, then each lookup's token.
 * Reply: the time in ms (or 0), 0 if it came too late and otherwise 1, then the answers.
 */
export const FILL = new Script(
  (features) => `
${features.timeInScripts ? clockLua(features) : ''}
local now = ARGV[1] ~= '' and serverTime() or 0
if now > 0 and now > tonumber(ARGV[1]) then return {now, 0} end

local call, commits, reply = redis.pcall, tonumber(ARGV[2]), {now, 1}
if commits > 0 then
  local holders, ended = redis.call('MGET', unpack(KEYS, 1, commits)), {}
  for i = 1, commits do
    local token, text, ttl, answer = ARGV[3 * i], ARGV[3 * i + 1], ARGV[3 * i + 2], 0
    local isAlone = holders[i] == token
    if text ~= '' and (isAlone or holders[i] == token .. '+') then
      local key = KEYS[commits + i]
      local stored = ttl == '' and call('SET', key, text) or call('SET', key, text, 'PX', ttl)
      if not stored.err then
        ended[#ended + 1] = KEYS[i]
        answer = isAlone and ${FILL_ANSWERS.filled} or ${FILL_ANSWERS.awaited}
      end
    end
    reply[i + 2] = answer
  end
  if #ended > 0 then redis.call('UNLINK', unpack(ended)) end
end

local first, lookups, at = 2 * commits, #KEYS / 2 - commits, 3 * commits + 3
if lookups > 0 then
  local found, ttl, guardTtl = redis.call('MGET', unpack(KEYS, first + 1, first + lookups)), ARGV[at], ARGV[at + 1]
  for i = 1, lookups do
    local answer = found[i]
    if not answer then
      local token = ARGV[at + 1 + i]
      answer = call('SET', KEYS[first + lookups + i], token, 'PX', ttl, 'NX') or ${FILL_ANSWERS.undecided}
      if answer ~= ${FILL_ANSWERS.undecided} and not answer.err then
        local placeholder = '{"expires":1,"tierkeep":{"v":1,"guard":"' .. token .. '"}}'
        answer = call('SET', KEYS[first + i], placeholder, 'PX', guardTtl, 'NX') or {1, '', ${WRONG_TYPE}}
        if answer.ok then answer = ${FILL_ANSWERS.leased} end
      end
    end
    reply[commits + i + 2] = answer
  end
end
return reply
`,
);
