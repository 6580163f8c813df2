import type { Quota } from '../algorithms/algorithm.js';
import { ALGORITHMS } from '../algorithms/index.js';
import { formatSpan } from '../span.js';
import type { AdaptiveStatus } from '../types.js';
import { type Activity, halves, nextChange, tickAt } from './activity.js';
import type { Policy } from './policy.js';

/** One half of the window must hold this many times the other's requests to make a trend. */
const TREND = 1.5;

interface Split {
  readonly requests: number;
  /** 1 if rising, -1 if falling, else 0. */
  readonly trend: number;
  readonly idle: boolean;
  readonly reserved: number;
  readonly paused: boolean;
}

function reservedPercent(requests: number, trend: number, policy: Policy): number {
  if (requests >= policy.high) return 90;
  if (requests < policy.moderate) return requests > 0 ? 30 : 0;
  const steps = Math.max(1, policy.high - 1 - policy.moderate);
  const steady = 40 + (30 * (requests - policy.moderate)) / steps;
  return Math.max(40, Math.min((steady * (5 + trend)) / 5, 70, 40 * policy.scaling));
}

function splitAt(activity: Activity, policy: Policy, limit: number, time: number): Split {
  const tick = tickAt(activity, policy, time);
  const [newer, older] = halves(activity, policy, tick);
  const requests = newer + older;
  const trend = Number(newer > older * TREND) - Number(older > newer * TREND);
  const idle = requests === 0 && tick - activity[0] >= policy.inactivity;
  const share = Math.floor((limit * reservedPercent(requests, trend, policy)) / 100);
  // One permit is never reserved, or a small limit would shut background work out altogether.
  const reserved = idle ? 0 : Math.min(limit - 1, Math.max(policy.least, share));
  const paused = policy.pause && requests >= policy.high && trend > 0;
  return { requests, trend, idle, reserved, paused };
}

/**
 * The permits that background requests have left, and the first timestamp, `from` or later, at
 * which `cost` more fit. `log` is a sliding window of what they have spent.
 */
export function backgroundRoom(
  activity: Activity,
  policy: Policy,
  log: number[],
  quota: Quota,
  now: number,
  from: number,
  cost: number,
): [room: number, readyAt: number] {
  const counter = ALGORITHMS['sliding-window'];
  const spent = quota.limit - counter.left(log, quota, now);
  const allowance = (time: number): number => {
    const { reserved, paused } = splitAt(activity, policy, quota.limit, time);
    return paused ? 0 : quota.limit - reserved;
  };
  // This ends: the last split gives background requests the whole limit, for ever.
  for (let time = from; ; ) {
    const limit = allowance(time);
    const end = nextChange(activity, policy, time);
    if (cost <= limit) {
      const fits = spent + cost <= limit ? time : counter.readyAt(log, { ...quota, limit }, cost);
      if (fits < end) return [allowance(now) - spent, Math.max(time, fits)];
    }
    time = end;
  }
}

export const SPLIT_LUA = `
local function reservedPercent(requests, trend, policy)
  if requests >= policy.high then return 90 end
  if requests < policy.moderate then return requests > 0 and 30 or 0 end
  local steps = max(1, policy.high - 1 - policy.moderate)
  local steady = 40 + 30 * (requests - policy.moderate) / steps
  return max(40, min(steady * (5 + trend) / 5, 70, 40 * policy.scaling))
end

local function allowanceAt(activity, policy, limit, time)
  local tick = tickAt(activity, policy, time)
  local newer, older = halves(activity, policy, tick)
  local requests = newer + older
  local trend = (newer > older * ${TREND} and 1 or 0) - (older > newer * ${TREND} and 1 or 0)
  if requests == 0 and tick - activity[1] >= policy.inactivity then return limit end
  if policy.pause and requests >= policy.high and trend > 0 then return 0 end
  local share = floor(limit * reservedPercent(requests, trend, policy) / 100)
  return limit - min(limit - 1, max(policy.least, share))
end

local function backgroundRoom(activity, policy, log, quota, from, cost)
  local spent = quota.limit - quota.counter.left(log, quota)
  local time = from
  while true do
    local limit = allowanceAt(activity, policy, quota.limit, time)
    local ends = nextChange(activity, policy, time)
    if cost <= limit then
      local fits = spent + cost <= limit and time
        or quota.counter.readyAt(log, {id = quota.id, limit = limit, window = quota.window}, cost)
      if fits < ends then
        return allowanceAt(activity, policy, quota.limit, now) - spent, max(time, fits)
      end
    end
    time = ends
  end
end
`;

/** The split at `now`, as `peek` reports it. */
export function describeSplit(
  activity: Activity,
  policy: Policy,
  limit: number,
  now: number,
): AdaptiveStatus {
  const split = splitAt(activity, policy, limit, now);
  const ending = split.paused ? ', background paused' : '';
  return {
    userReserved: split.reserved,
    backgroundMax: limit - split.reserved,
    backgroundPaused: split.paused,
    recentUserActivity: split.requests,
    reason: `${cause(split, policy)}: ${split.reserved} of ${limit} reserved for users${ending}`,
  };
}

function cause({ requests, trend, idle }: Split, policy: Policy): string {
  if (idle) return `No user activity for ${formatSpan(policy.inactivity)}`;
  if (requests === 0) return 'No recent user activity';
  const count = `${requests} in ${formatSpan(policy.window)}`;
  if (requests < policy.moderate) return `Low user activity (${count})`;
  const level = requests < policy.high ? 'Moderate' : 'High';
  return `${level} user activity (${count}, ${['falling', 'steady', 'rising'][trend + 1]})`;
}
