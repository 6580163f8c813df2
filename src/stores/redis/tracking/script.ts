import { APPLY, APPLY_WITH_UPDATES, WRITE } from '../lua.js';
import type { Script } from '../script.js';

/**
 * Wraps a script so that each of its writes of an entry is reported to its own connection exactly
 * once, and the entry is tracked afterwards. Only a read makes Redis track a key, and any write ends
 * that. The reads have to be in the script, or another client's write could come between unreported.
 *
 * ARGV: the script's own, and then how the names of lease keys start.
 * Reply: the script's own, and then the place in KEYS of each key that it wrote.
 */
function tracked(source: string): string {
  return `
local real, leaseHead, places, entries = redis, table.remove(ARGV), {}, {}
for at, key in ipairs(KEYS) do
  if string.sub(key, 1, #leaseHead) ~= leaseHead then places[key], entries[#entries + 1] = at, key end
end
if #entries > 0 then real.pcall('EXISTS', unpack(entries)) end

local wrote, stored, isWritten = {}, {}, {}
local function watched(send)
  return function(command, ...)
    local key = (command == 'SET' or command == 'UNLINK') and ...
    if not places[key] then return send(command, ...) end
    if isWritten[key] then real.pcall('EXISTS', key) end
    local answer = send(command, ...)
    if answer == 1 or (type(answer) == 'table' and answer.ok) then
      wrote[#wrote + 1], isWritten[key] = places[key], true
      if command == 'SET' then stored[#stored + 1] = key end
    end
    return answer
  end
end
local redis = {call = watched(real.call), pcall = watched(real.pcall), sha1hex = real.sha1hex}

local reply = (function()${source}end)()
if #stored > 0 then real.pcall('EXISTS', unpack(stored)) end
return {reply, unpack(wrote)}
`;
}

const TRACKED = new Map(
  [APPLY, APPLY_WITH_UPDATES, WRITE].map((script) => [script, script.wrapped(tracked)]),
);

/** The form of one of the tier's scripts for a connection with tracking. */
export function trackedForm(script: Script): Script {
  return TRACKED.get(script) as Script;
}
