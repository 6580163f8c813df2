import type { Algorithm } from './algorithm.js';

type State = [at: number, missing: number, partsPerToken: number];

/**
 * A bucket of `burst` tokens that refills without pause. A token is counted as `window` parts, so
 * each millisecond brings back exactly `limit` parts and no fraction is ever rounded away.
 */
export const tokenBucket: Algorithm<State> = {
  code: 't',
  weighted: true,
  fresh: () => [0, 0, 0],

  latest: (state) => state[0],

  rewind(state, _quota, now) {
    state[0] = now;
  },

  left(state, { limit, window, burst }, now) {
    if (state[2] !== window) {
      // The rule's window has changed, and with it the size of a part.
      if (state[1] > 0) state[1] = Math.ceil((state[1] / state[2]) * window);
      state[2] = window;
    }
    if (now > state[0]) {
      state[1] = Math.max(0, state[1] - (now - state[0]) * limit);
      state[0] = now;
    }
    return burst - Math.ceil(state[1] / window);
  },

  readyAt: (state, { limit, window, burst }, cost) =>
    state[0] + Math.ceil((state[1] - (burst - cost) * window) / limit),

  spend(state, { window }, _now, cost) {
    state[1] += cost * window;
  },

  refund(state, { limit, window, burst }, cost, spentAt) {
    // A whole bucket has been refilled since, so what is missing now was spent by later requests.
    if ((state[0] - spentAt) * limit >= burst * window) return;
    state[1] = Math.max(0, state[1] - cost * window);
  },

  resetAt: (state, { limit }) => state[0] + Math.ceil(state[1] / limit),

  lua: `{
    fresh = function() return {0, 0, 0} end,

    left = function(state, quota)
      local window = quota.window
      if state[3] ~= window then
        if state[2] > 0 then state[2] = ceil(state[2] / state[3] * window) end
        state[3] = window
      end
      if now > state[1] then
        state[2] = max(0, state[2] - (now - state[1]) * quota.limit)
        state[1] = now
      elseif now < state[1] then
        state[1], changed = now, true
      end
      return quota.burst - ceil(state[2] / window)
    end,

    readyAt = function(state, quota, cost)
      return state[1] + ceil((state[2] - (quota.burst - cost) * quota.window) / quota.limit)
    end,

    spend = function(state, quota, cost) state[2] = state[2] + cost * quota.window end,

    refund = function(state, quota, cost, spentAt)
      if (state[1] - spentAt) * quota.limit >= quota.burst * quota.window then return end
      state[2] = max(0, state[2] - cost * quota.window)
    end,

    resetAt = function(state, quota) return state[1] + ceil(state[2] / quota.limit) end,
  }`,
};
