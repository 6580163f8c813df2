import type { Algorithm } from './algorithm.js';

type State = [end: number, spent: number];

/** A window opens with the key's first request, and later ones never extend it. */
export const fixedWindow: Algorithm<State> = {
  code: 'f',
  weighted: false,
  fresh: () => [0, 0],

  latest: (state, { window }) => state[0] - window,

  rewind(state, { window }, now) {
    state[0] = now + window;
  },

  left(state, { limit }, now) {
    if (now >= state[0]) state[1] = 0;
    return limit - state[1];
  },

  readyAt: (state) => state[0],

  spend(state, { window }, now, cost) {
    if (now >= state[0]) state[0] = now + window;
    state[1] += cost;
  },

  refund(state, { window }, cost, spentAt) {
    if (spentAt >= state[0] - window) state[1] = Math.max(0, state[1] - cost);
  },

  resetAt: (state) => state[0],

  lua: `{
    fresh = function() return {0, 0} end,

    left = function(state, quota)
      if now >= state[1] then state[2] = 0
      elseif state[1] > now + quota.window then state[1], changed = now + quota.window, true end
      return quota.limit - state[2]
    end,

    readyAt = function(state) return state[1] end,

    spend = function(state, quota, cost)
      if now >= state[1] then state[1] = now + quota.window end
      state[2] = state[2] + cost
    end,

    refund = function(state, quota, cost, spentAt)
      if spentAt >= state[1] - quota.window then state[2] = max(0, state[2] - cost) end
    end,

    resetAt = function(state) return state[1] end,
  }`,
};
