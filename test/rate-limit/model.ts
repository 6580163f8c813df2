// What a limiter must answer, written for plainness: it keeps the time of every permit, and finds
// a wait by trying each millisecond. It shares no code with the limiter.

function fixedWindow({ limit, window }) {
  let end = 0;
  let spent = 0;
  return {
    left: (t) => (t < end ? limit - spent : limit),
    rested: (t) => t >= end,
    spend(t, cost) {
      if (t >= end) [end, spent] = [t + window, 0];
      spent += cost;
    },
    refund(_t, cost) {
      spent = Math.max(0, spent - cost);
    },
  };
}

function permitLog(limit, used) {
  const times = [];
  return {
    times,
    left: (t) => limit - used(times, t),
    rested: (t) => used(times, t) === 0,
    spend: (t, cost) => times.push(...Array(cost).fill(t)),
    refund: (_t, cost) => times.splice(Math.max(0, times.length - cost)),
  };
}

function slidingWindow({ limit, window }) {
  return permitLog(limit, (times, t) => times.filter((time) => time > t - window).length);
}

function slidingCounter({ limit, window }) {
  let origin = 0;
  const period = (t) => Math.floor((t - origin) / window);
  const log = permitLog(limit, (times, t) => {
    const spentIn = (which) => times.filter((time) => period(time) === which).length;
    const covered = window - ((t - origin) % window);
    return spentIn(period(t)) + Math.ceil((spentIn(period(t) - 1) * covered) / window);
  });
  return {
    ...log,
    spend(t, cost) {
      if (log.rested(t)) [origin, log.times.length] = [t, 0];
      log.spend(t, cost);
    },
  };
}

function tokenBucket({ limit, window, burst = limit }) {
  const full = burst * window;
  let level = full;
  let at = 0;
  const levelAt = (t) => Math.min(full, level + (t - at) * limit);
  const add = (t, tokens) => {
    [level, at] = [Math.min(full, levelAt(t) + tokens * window), t];
  };
  return {
    left: (t) => Math.floor(levelAt(t) / window),
    rested: (t) => levelAt(t) === full,
    spend: (t, cost) => add(t, -cost),
    refund: add,
  };
}

const METERS = {
  'fixed-window': fixedWindow,
  'sliding-window': slidingWindow,
  'sliding-counter': slidingCounter,
  'token-bucket': tokenBucket,
};

function firstTime(from, holds) {
  let t = from;
  while (!holds(t)) t++;
  return t;
}

/** The adaptive table, with its default thresholds. */
function split(options, limit, origin, users, t) {
  const { monitoringWindow: span, recalculationInterval: step, sustainedInactivity } = options;
  const tickOf = (time) => time - ((time - origin) % step);
  const tick = tickOf(t);
  const since = (from) => users.filter((time) => tickOf(time) >= from && time < tick).length;
  const count = since(tick - span);
  const newer = since(tick - span / 2);
  const rising = newer > 1.5 * (count - newer);
  const falling = count - newer > 1.5 * newer;
  let percent = count > 0 ? 30 : 0;
  if (count >= 3) {
    const steady = 40 + 5 * (count - 3);
    percent = Math.max(40, Math.min(70, (steady * (rising ? 6 : falling ? 4 : 5)) / 5));
  }
  if (count >= 10) percent = 90;
  const idle = count === 0 && tick - tickOf(users.at(-1) ?? origin) >= sustainedInactivity;
  const wanted = Math.max(options.minUserReserved, Math.floor((limit * percent) / 100));
  const userReserved = idle ? 0 : Math.min(limit - 1, wanted);
  return {
    userReserved,
    backgroundMax: limit - userReserved,
    backgroundPaused: count >= 10 && rising,
    recentUserActivity: count,
  };
}

/** The model of one key. */
export function createModel({ rules, adaptive }) {
  const meters = rules.map((rule) => METERS[rule.algorithm](rule));
  const background = slidingWindow(rules[0]);
  const users = [];
  let origin: number | undefined;
  let blockedUntil = 0;
  const limited = (priority) => adaptive && priority === 'background';
  const spentFrom = (priority) => (limited(priority) ? [...meters, background] : meters);

  function judge(now, cost, priority, spending) {
    if (spending) origin ??= now;
    if (spending && priority === 'user') users.push(now);
    const splitAt = (t) => split(adaptive, rules[0].limit, origin ?? now, users, t);
    const room = (t) => {
      if (!limited(priority)) return Infinity;
      const { backgroundPaused, userReserved } = splitAt(t);
      return background.left(t) - (backgroundPaused ? rules[0].limit : userReserved);
    };

    const [worst] = meters
      .map((meter, at) => ({
        at,
        left: meter.left(now),
        ready: firstTime(now, (t) => meter.left(t) >= cost),
      }))
      .sort((a, b) => b.ready - a.ready || a.left - b.left);
    const unblocked = Math.max(worst.ready, blockedUntil);
    const ready = firstTime(unblocked, (t) => room(t) >= cost);
    const allowed = ready === now;
    const at = ready > unblocked || (allowed && room(now) < worst.left) ? 0 : worst.at;
    const left = blockedUntil > now ? 0 : Math.max(0, Math.min(worst.left, room(now)));
    const spent = allowed && spending ? cost : 0;
    if (spent > 0) for (const meter of spentFrom(priority)) meter.spend(now, spent);
    return {
      allowed,
      limit: rules[at].limit,
      remaining: left - spent,
      resetAt: firstTime(ready, meters[at].rested),
      retryAfter: ready - now,
      rule: rules[at].name,
      ...(blockedUntil > now && { blocked: true }),
      ...(adaptive && !spending && splitAt(now)),
    };
  }

  return {
    consume: (now, { cost, priority }) => judge(now, cost, priority, true),
    peek: (now, { cost, priority }) => judge(now, cost, priority, false),
    refund(now, { cost, priority }) {
      for (const meter of spentFrom(priority)) meter.refund(now, cost);
      return true;
    },
    block(now, duration) {
      blockedUntil = Math.max(blockedUntil, now + duration);
      return true;
    },
  };
}
