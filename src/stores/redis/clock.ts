import type { Features } from './connection/route.js';

/** A moment in the year 2109, in ms. */
const FAR_AHEAD = 2 ** 42;

const BY_COMMAND = `
local function serverTime()
  local clock = redis.call('TIME')
  return clock[1] * 1000 + math.floor(clock[2] / 1000)
end
`;

/** How long a key has left until a known moment tells what the clock shows. */
const BY_EXPIRY = `
local function serverTime(scratchKey)
  if redis.pcall('SET', scratchKey, '', 'PX', '1000').err then return nil end
  local moved = redis.pcall('PEXPIREAT', scratchKey, '${FAR_AHEAD}')
  local left = redis.pcall('PTTL', scratchKey)
  redis.call('UNLINK', scratchKey)
  if moved ~= 1 then error(moved) end
  if type(left) ~= 'number' then error(left) end
  return ${FAR_AHEAD} - left
end
`;

/**
 * Lua that defines `serverTime(scratchKey)`, the server's clock in ms. Where scripts may not ask
 * for it, the function writes and deletes `scratchKey`, which must be among the script's keys and
 * hold nothing. It then gives nil if the server takes no writes.
 */
export function clockLua(features: Features): string {
  return features.timeInScripts ? BY_COMMAND : BY_EXPIRY;
}
