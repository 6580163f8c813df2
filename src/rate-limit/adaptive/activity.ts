import type { Policy } from './policy.js';

/**
 * A key's user requests, as pairs of a tick and a count. Ticks are `interval` apart, from the key's
 * first request on, and a request is filed under the tick before it. `quietSince` is the tick of
 * the last user request, or the first tick.
 *
 * The split is a function of this and the time alone. So it needs no timer, every process gets the
 * same one, and a refusal can look ahead to the moment when the split will let it through.
 */
export type Activity = [quietSince: number, ...pairs: number[]];

/** The id of the activity among a key's states. No algorithm has this code. */
export const ACTIVITY = 'a';

/** Ticks closer than this part of the window share a pair, which bounds the number of pairs. */
const FINEST = 60;

export function tickAt(activity: Activity, { interval }: Policy, time: number): number {
  return activity[0] + Math.max(0, Math.floor((time - activity[0]) / interval)) * interval;
}

export function noteUser(activity: Activity, policy: Policy, now: number): void {
  const tick = tickAt(activity, policy, now);
  activity[0] = tick;
  while ((activity[1] ?? Infinity) + policy.window < tick) activity.splice(1, 2);
  const latest = activity.at(-2) ?? -Infinity;
  if (tick - latest < policy.window / FINEST) activity.push((activity.pop() ?? 0) + 1);
  else activity.push(tick, 1);
}

/** The user requests in the newer and the older half of the window that ends at `tick`. */
export function halves(activity: Activity, { window }: Policy, tick: number): [number, number] {
  let newer = 0;
  let older = 0;
  for (let at = 1; at < activity.length; at += 2) {
    const age = tick - (activity[at] ?? 0);
    if (age <= 0 || age > window) continue;
    if (age <= window / 2) newer += activity[at + 1] ?? 0;
    else older += activity[at + 1] ?? 0;
  }
  return [newer, older];
}

/** The first tick after `time` at which the split may differ, if no user comes. */
export function nextChange(activity: Activity, policy: Policy, time: number): number {
  const tick = tickAt(activity, policy, time);
  const idleAfter = activity[0] + policy.inactivity - 1;
  let soonest = idleAfter >= tick ? idleAfter : Infinity;
  for (let at = 1; at < activity.length; at += 2) {
    for (let half = 0; half <= 2; half++) {
      const edge = (activity[at] ?? 0) + (half * policy.window) / 2;
      if (edge >= tick) soonest = Math.min(soonest, edge);
    }
  }
  return tickAt(activity, policy, soonest) + policy.interval;
}

/** Moves every tick back, so that the last user request is at `now`. */
export function rewindActivity(activity: Activity, now: number): void {
  const ahead = activity[0] - now;
  activity[0] = now;
  for (let at = 1; at < activity.length; at += 2) activity[at] = (activity[at] ?? 0) - ahead;
}

export const ACTIVITY_LUA = `
local function rewindActivity(activity)
  local ahead = activity[1] - now
  activity[1], changed = now, true
  for at = 2, #activity, 2 do activity[at] = activity[at] - ahead end
end

local function tickAt(activity, policy, time)
  return activity[1] + max(0, floor((time - activity[1]) / policy.interval)) * policy.interval
end

local function noteUser(activity, policy)
  local tick = tickAt(activity, policy, now)
  activity[1] = tick
  while (activity[2] or math.huge) + policy.window < tick do
    table.remove(activity, 2)
    table.remove(activity, 2)
  end
  local size = #activity
  local latest = activity[size - 1] or -math.huge
  if tick - latest < policy.window / ${FINEST} then activity[size] = activity[size] + 1
  else activity[size + 1], activity[size + 2] = tick, 1 end
end

local function halves(activity, policy, tick)
  local newer, older = 0, 0
  for at = 2, #activity, 2 do
    local age = tick - activity[at]
    if age > 0 and age <= policy.window then
      if age <= policy.window / 2 then newer = newer + activity[at + 1]
      else older = older + activity[at + 1] end
    end
  end
  return newer, older
end

local function nextChange(activity, policy, time)
  local tick = tickAt(activity, policy, time)
  local idleAfter = activity[1] + policy.inactivity - 1
  local soonest = idleAfter >= tick and idleAfter or math.huge
  for at = 2, #activity, 2 do
    for half = 0, 2 do
      local edge = activity[at] + half * policy.window / 2
      if edge >= tick then soonest = min(soonest, edge) end
    end
  end
  return tickAt(activity, policy, soonest) + policy.interval
end
`;
