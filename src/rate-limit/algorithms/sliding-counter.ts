import type { Algorithm } from './algorithm.js';

type State = [end: number, current: number, previous: number];

/**
 * Two windows, back to back from the key's first request. The previous one counts for the part of
 * it that a sliding window would still cover, as if its requests had been evenly spread.
 */
export const slidingCounter: Algorithm<State> = {
  code: 'c',
  weighted: true,
  fresh: () => [0, 0, 0],

  latest: (state, { window }) => state[0] - window,

  rewind(state, { window }, now) {
    state[0] = now + window;
  },

  left(state, { limit, window }, now) {
    if (now >= state[0]) {
      state[2] = now < state[0] + window ? state[1] : 0;
      state[1] = 0;
      state[0] += window;
    }
    if (state[1] + state[2] === 0) state[0] = now + window;
    const covered = Math.min(window, state[0] - now);
    return limit - state[1] - Math.ceil((state[2] * covered) / window);
  },

  readyAt([end, current, previous], { limit, window }, cost) {
    const room = limit - cost;
    if (current <= room) return end - Math.floor(((room - current) * window) / previous);
    return end + window - Math.floor((room * window) / current);
  },

  spend(state, _quota, _now, cost) {
    state[1] += cost;
  },

  refund(state, { window }, cost, spentAt) {
    if (spentAt < state[0] - 2 * window) return;
    const fromCurrent = spentAt < state[0] - window ? 0 : Math.min(cost, state[1]);
    state[1] -= fromCurrent;
    state[2] = Math.max(0, state[2] - (cost - fromCurrent));
  },

  resetAt(state, { window }) {
    if (state[1] > 0) return state[0] + window;
    return state[2] > 0 ? state[0] : 0;
  },

  lua: `{
    fresh = function() return {0, 0, 0} end,

    left = function(state, quota)
      local window = quota.window
      if state[1] > now + window then state[1], changed = now + window, true end
      if now >= state[1] then
        state[3] = now < state[1] + window and state[2] or 0
        state[2] = 0
        state[1] = state[1] + window
      end
      if state[2] + state[3] == 0 then state[1] = now + window end
      local covered = min(window, state[1] - now)
      return quota.limit - state[2] - ceil(state[3] * covered / window)
    end,

    readyAt = function(state, quota, cost)
      local ends, current, previous = unpack(state)
      local room, window = quota.limit - cost, quota.window
      if current <= room then return ends - floor((room - current) * window / previous) end
      return ends + window - floor(room * window / current)
    end,

    spend = function(state, quota, cost) state[2] = state[2] + cost end,

    refund = function(state, quota, cost, spentAt)
      if spentAt < state[1] - 2 * quota.window then return end
      local fromCurrent = spentAt < state[1] - quota.window and 0 or min(cost, state[2])
      state[2] = state[2] - fromCurrent
      state[3] = max(0, state[3] - (cost - fromCurrent))
    end,

    resetAt = function(state, quota)
      if state[2] > 0 then return state[1] + quota.window end
      return state[3] > 0 and state[1] or 0
    end,
  }`,
};
