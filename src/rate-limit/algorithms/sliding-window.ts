import type { Algorithm } from './algorithm.js';

/** `first` is the oldest entry that still counts, and `gone` the running total before it. */
type State = [first: number, gone: number, ...entries: number[]];

/** Running totals wrap here, so that they stay exact on a key that is never idle. */
const WRAP = 2 ** 52;

/** The most entries that a refund looks past to find its own. Beyond them it takes the next one. */
const MAX_PASSED = 32;

const count = (state: State): number => state.length / 2 - 1;
const timeOf = (state: State, entry: number): number => state[2 * entry + 2] ?? 0;
const totalOf = (state: State, entry: number): number => state[2 * entry + 3] ?? 0;
const wrapped = (total: number): number => total - Math.floor(total / WRAP) * WRAP;

/** The permits that still count, up to and including `entry`. */
function spentThrough(state: State, entry: number): number {
  return entry < state[0] ? 0 : wrapped(totalOf(state, entry) - state[1]);
}

/** The time of the last entry that still counts, or 0. */
function newest(state: State): number {
  return count(state) > state[0] ? timeOf(state, count(state) - 1) : 0;
}

/** Permits that are no later than the last entry join it, which keeps the log in order. */
function append(state: State, time: number, permits: number): void {
  const last = count(state) - 1;
  const total = wrapped(state[1] + spentThrough(state, last) + permits);
  if (last >= state[0] && timeOf(state, last) >= time) state[state.length - 1] = total;
  else state.push(time, total);
}

/** Removes the last entry, and returns its permits. */
function pop(state: State): number {
  const last = count(state) - 1;
  const permits = spentThrough(state, last) - spentThrough(state, last - 1);
  state.length -= 2;
  return permits;
}

/**
 * An exact log, with an entry for each millisecond in which permits were spent. An entry holds its
 * time and a running total, so a count is a subtraction and a wait is a binary search.
 *
 * On Redis each entry is a field of the key's hash, so a decision reads only those that it needs.
 */
export const slidingWindow: Algorithm<State> = {
  code: 'w',
  weighted: false,
  fresh: () => [0, 0],

  latest: newest,

  rewind(state, _quota, now) {
    let permits = 0;
    while (newest(state) > now) permits += pop(state);
    append(state, now, permits);
  },

  left(state, { limit, window }, now) {
    while (state[0] < count(state) && timeOf(state, state[0]) + window <= now) {
      state[1] = totalOf(state, state[0]++);
    }
    // Dropping old entries only once they are the majority keeps the cost per call constant.
    if (state[0] * 2 > count(state)) {
      state.splice(2, state[0] * 2);
      state[0] = 0;
    }
    return limit - spentThrough(state, count(state) - 1);
  },

  readyAt(state, { limit, window }, cost) {
    let low = state[0];
    let high = count(state) - 1;
    const excess = spentThrough(state, high) + cost - limit;
    // Each entry holds a permit or more.
    high = Math.min(high, low + excess - 1);
    while (low < high) {
      const middle = Math.floor((low + high) / 2);
      if (spentThrough(state, middle) >= excess) high = middle;
      else low = middle + 1;
    }
    return timeOf(state, low) + window;
  },

  spend: (state, _quota, now, cost) => append(state, now, cost),

  refund(state, _quota, cost, spentAt) {
    const later: [time: number, permits: number][] = [];
    while (later.length < MAX_PASSED && newest(state) > spentAt) {
      later.push([newest(state), pop(state)]);
    }
    const kept = Math.max(0, spentThrough(state, count(state) - 1) - cost);
    while (count(state) > state[0] && spentThrough(state, count(state) - 2) >= kept) pop(state);
    if (kept > 0) state[state.length - 1] = wrapped(state[1] + kept);
    for (const [time, permits] of later.reverse()) append(state, time, permits);
  },

  resetAt: (state, { window }) => (count(state) > state[0] ? newest(state) + window : 0),

  // The state is {first, gone, last, time of last, total of last}.
  lua: `(function()
    local WRAP = ${WRAP}

    local function read(state, quota, entry)
      if entry == state[3] then return state[4], state[5] end
      return cmsgpack.unpack(call('HGET', key, entry .. quota.id))
    end

    local function spentThrough(state, quota, entry)
      if entry < state[1] then return 0 end
      local _, total = read(state, quota, entry)
      return (total - state[2]) % WRAP
    end

    local function append(state, quota, time, permits)
      local last = state[3]
      local total = (state[2] + spentThrough(state, quota, last) + permits) % WRAP
      if last < state[1] or state[4] < time then
        if last >= state[1] then
          call('HSET', key, last .. quota.id, cmsgpack.pack(state[4], state[5]))
        end
        state[3], state[4] = last + 1, time
      end
      state[5] = total
    end

    local function pop(state, quota)
      local last = state[3] - 1
      local permits = spentThrough(state, quota, state[3]) - spentThrough(state, quota, last)
      if last >= state[1] then
        state[4], state[5] = read(state, quota, last)
        call('HDEL', key, last .. quota.id)
      end
      state[3] = last
      return permits
    end

    return {
      fresh = function() return {1, 0, 0, 0, 0} end,

      left = function(state, quota)
        if state[4] > now and state[3] >= state[1] then
          local permits = 0
          while state[3] >= state[1] and state[4] > now do permits = permits + pop(state, quota) end
          append(state, quota, now, permits)
          changed = true
        end
        while state[1] <= state[3] do
          local time, total = read(state, quota, state[1])
          if time + quota.window > now then break end
          call('HDEL', key, state[1] .. quota.id)
          state[1], state[2], changed = state[1] + 1, total, true
        end
        return quota.limit - spentThrough(state, quota, state[3])
      end,

      readyAt = function(state, quota, cost)
        local low, high = state[1], state[3]
        local excess = spentThrough(state, quota, high) + cost - quota.limit
        high = min(high, low + excess - 1)
        while low < high do
          local middle = floor((low + high) / 2)
          if spentThrough(state, quota, middle) >= excess then high = middle
          else low = middle + 1 end
        end
        return read(state, quota, low) + quota.window
      end,

      spend = function(state, quota, cost) append(state, quota, now, cost) end,

      refund = function(state, quota, cost, spentAt)
        local later = {}
        while #later < ${MAX_PASSED} and state[3] >= state[1] and state[4] > spentAt do
          local time = state[4]
          later[#later + 1] = {time, pop(state, quota)}
        end
        local kept = max(0, spentThrough(state, quota, state[3]) - cost)
        while state[3] >= state[1] and spentThrough(state, quota, state[3] - 1) >= kept do
          pop(state, quota)
        end
        if kept > 0 then state[5] = (state[2] + kept) % WRAP end
        for at = #later, 1, -1 do append(state, quota, unpack(later[at])) end
      end,

      resetAt = function(state, quota)
        return state[3] >= state[1] and state[4] + quota.window or 0
      end,
    }
  end)()`,
};
