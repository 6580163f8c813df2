import type { Algorithm } from './algorithm.js';

/** `first` is the oldest entry that still counts, and `gone` the running total before it. */
type State = [first: number, gone: number, ...entries: number[]];

/** Running totals wrap here, so that they stay exact on a key that is never idle. */
const WRAP = 2 ** 52;

const count = (state: State): number => state.length / 2 - 1;
const timeOf = (state: State, entry: number): number => state[2 * entry + 2] ?? 0;
const totalOf = (state: State, entry: number): number => state[2 * entry + 3] ?? 0;
const wrapped = (total: number): number => total - Math.floor(total / WRAP) * WRAP;

/** The permits that still count, up to and including `entry`. */
function spentThrough(state: State, entry: number): number {
  return entry < state[0] ? 0 : wrapped(totalOf(state, entry) - state[1]);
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

  spend(state, _quota, now, cost) {
    const last = count(state) - 1;
    const total = wrapped(state[1] + spentThrough(state, last) + cost);
    // Joining a later entry keeps the log in order when the clock is set back.
    if (last >= state[0] && timeOf(state, last) >= now) state[state.length - 1] = total;
    else state.push(now, total);
  },

  refund(state, _quota, cost) {
    const kept = Math.max(0, spentThrough(state, count(state) - 1) - cost);
    while (count(state) > state[0] && spentThrough(state, count(state) - 2) >= kept) {
      state.length -= 2;
    }
    if (kept > 0) state[state.length - 1] = wrapped(state[1] + kept);
  },

  resetAt: (state, { window }) =>
    count(state) > state[0] ? timeOf(state, count(state) - 1) + window : 0,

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

    return {
      fresh = function() return {1, 0, 0, 0, 0} end,

      left = function(state, quota)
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

      spend = function(state, quota, cost)
        local last = state[3]
        local total = (state[2] + spentThrough(state, quota, last) + cost) % WRAP
        if last < state[1] or state[4] < now then
          if last >= state[1] then
            call('HSET', key, last .. quota.id, cmsgpack.pack(state[4], state[5]))
          end
          state[3], state[4] = last + 1, now
        end
        state[5] = total
      end,

      refund = function(state, quota, cost)
        local kept = max(0, spentThrough(state, quota, state[3]) - cost)
        while state[3] >= state[1] and spentThrough(state, quota, state[3] - 1) >= kept do
          local last = state[3] - 1
          if last >= state[1] then
            state[4], state[5] = read(state, quota, last)
            call('HDEL', key, last .. quota.id)
          end
          state[3] = last
        end
        if kept > 0 then state[5] = (state[2] + kept) % WRAP end
      end,

      resetAt = function(state, quota)
        return state[3] >= state[1] and state[4] + quota.window or 0
      end,
    }
  end)()`,
};
