import type { ScriptHost } from '../../tier/abilities.js';
import type { Activity } from '../adaptive/activity.js';
import { DONE, toResult, withSplit } from '../decide.js';
import type { Rule } from '../plan.js';
import type { Request } from '../request.js';
import type { RateLimitStatus } from '../types.js';
import type { Backend, Call, OnUnreadable } from './backend.js';
import { SCRIPT } from './script.js';

type Reply = [now: number, unreadable: number[], ...answers: (number | Activity)[]];

/** Decides on Redis, by Redis's clock: one script call for a batch. */
export function redisBackend(host: ScriptHost, onUnreadable: OnUnreadable): Backend {
  return {
    exact: true,
    // Small enough that Redis works on one batch while this process reads the one before.
    maxBatch: 32,
    concurrency: Infinity,
    groupOf: (key) => host.slotOf(host.fullKey(key)),

    async run(calls) {
      const keys = calls.map((call) => host.fullKey(call.key));
      const sent = Date.now();
      const reply = (await host.evaluate(SCRIPT, keys, [encode(calls)])) as Reply;
      for (const place of reply[1]) onUnreadable(keys[place - 1] ?? '');
      return decode(reply, calls, skew(reply[0], sent, Date.now()));
    },
  };
}

/** What to add to Redis's time to get ours. 0 unless the clocks are seen to disagree. */
function skew(theirs: number, sent: number, received: number): number {
  return theirs >= sent && theirs <= received ? 0 : received - theirs;
}

function encode(calls: readonly Call[]): string {
  const distinct: Request[] = [];
  const places = calls.map(
    ({ request }) =>
      distinct.findIndex((each) => alike(each, request)) + 1 || distinct.push(request),
  );
  const requests = distinct.map(({ action, amount, priority, plan: { rules, adaptive } }) => ({
    action,
    amount,
    priority,
    rules: rules.map(numbersOf),
    policy: adaptive?.policy,
    share: adaptive && numbersOf(adaptive.share),
  }));
  return JSON.stringify([requests, places]);
}

function alike(a: Request, b: Request): boolean {
  return (
    a.plan === b.plan && a.action === b.action && a.amount === b.amount && a.priority === b.priority
  );
}

function numbersOf({ id, limit, window, burst }: Rule): object {
  return { id, limit, window, burst };
}

function decode(reply: Reply, calls: readonly Call[], skew: number): RateLimitStatus[] {
  let at = 2;
  return calls.map(({ request: { action, plan } }) => {
    const place = reply[at++] as number;
    const remaining = reply[at++] as number;
    const resetAt = reply[at++] as number;
    const retryAfter = reply[at++] as number;
    const rule = plan.rules[Math.abs(place) - 1];
    if (rule === undefined) return DONE;
    const result = toResult(rule, remaining, resetAt + skew, retryAfter, place < 0);
    if (action !== 'peek' || plan.adaptive === undefined) return result;
    return withSplit(result, plan, reply[at++] as Activity, reply[0]);
  });
}
