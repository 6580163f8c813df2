import type { ScriptHost } from '../../tier/abilities.js';
import type { AsyncTier } from '../../tier/tier.js';
import type { Activity } from '../adaptive/activity.js';
import { DONE, toResult, withDetails, withSplit } from '../decide.js';
import type { Plan, Rule } from '../plan.js';
import type { Request } from '../request.js';
import type { RateLimitStatus } from '../types.js';
import type { Backend, Call, OnUnreadable } from './backend.js';
import { scriptFor, shortcutArguments } from './script.js';

type Reply = [now: number, unreadable: number[], ...answers: (number | Activity)[]];

/**
 * Decides on Redis, by Redis's clock: one script call for a batch. Overrides change numbers and not
 * algorithms, so the script for `plan` serves every key.
 */
export function redisBackend(
  host: ScriptHost,
  tier: AsyncTier,
  plan: Plan,
  onUnreadable: OnUnreadable,
): Backend {
  const script = scriptFor(plan);
  const encode = createEncoder();
  async function decide(calls: readonly Call[]): Promise<RateLimitStatus[]> {
    const keys = calls.map((call) => host.fullKey(call.key));
    const sent = Date.now();
    const reply = (await host.evaluate(script, keys, encode(calls))) as Reply;
    for (const position of reply[1]) onUnreadable(keys[position - 1] ?? '');
    return decode(reply, calls, skew(reply[0], sent, Date.now()));
  }
  return {
    exact: true,
    // Small enough that Redis works on one batch while this process reads the one before.
    maxBatch: 32,
    concurrency: Infinity,
    discover: () => host.discover?.(),
    slotOf: (key) => host.slotOf(host.fullKey(key)),
    nodeOf: (key) => host.nodeOf?.(host.fullKey(key)) ?? '',
    nodes: () => tier.nodes?.() ?? [],
    progress: (node) => host.progress?.(node) ?? 0,

    run: (calls) =>
      decide(calls).catch(async (error) => {
        if (calls.length === 1 || !host.isSlotMoving?.(error)) throw error;
        return (await Promise.all(calls.map((call) => decide([call])))).flat();
      }),
  };
}

/** What to add to Redis's time to get ours. 0 unless the clocks are seen to disagree. */
function skew(theirs: number, sent: number, received: number): number {
  return theirs >= sent && theirs <= received ? 0 : received - theirs;
}

/** Most batches are all one kind of request, and the same as the last, so its ARGV are kept. */
function createEncoder(): (calls: readonly Call[]) => string[] {
  let last: { request: Request; args: string[] } | undefined;
  return (calls) => {
    const { request } = calls[0] as Call;
    if (calls.every((call) => alike(call.request, request))) {
      if (last === undefined || !alike(last.request, request)) {
        const json = JSON.stringify([[describe(request)]]);
        last = { request, args: [json, ...shortcutArguments(request)] };
      }
      return last.args;
    }
    const distinct: Request[] = [];
    const positions = calls.map(
      (call) =>
        distinct.findIndex((each) => alike(each, call.request)) + 1 || distinct.push(call.request),
    );
    return [JSON.stringify([distinct.map(describe), positions])];
  };
}

function alike(a: Request, b: Request): boolean {
  return (
    a.plan === b.plan &&
    a.action === b.action &&
    a.amount === b.amount &&
    a.priority === b.priority &&
    a.detailed === b.detailed &&
    a.blockDuration === b.blockDuration &&
    a.of?.decidedAt === b.of?.decidedAt
  );
}

/** The request as the script sees it. What is undefined is left out of the JSON. */
function describe(request: Request): object {
  const { rules, adaptive } = request.plan;
  return {
    action: request.action,
    amount: request.amount,
    rules: rules.map(numbersOf),
    detailed: request.detailed || undefined,
    blockDuration: request.blockDuration || undefined,
    spentAt: request.of?.decidedAt,
    priority: adaptive && request.priority,
    policy: adaptive?.policy,
    share: adaptive && numbersOf(adaptive.share),
  };
}

function numbersOf({ id, counter, limit, window, burst }: Rule): object {
  return { id, code: counter.code, limit, window, burst };
}

function decode(reply: Reply, calls: readonly Call[], skew: number): RateLimitStatus[] {
  const [now] = reply;
  let at = 2;
  return calls.map(({ request: { action, plan, detailed } }) => {
    const position = reply[at++] as number;
    const remaining = reply[at++] as number;
    const resetAt = reply[at++] as number;
    const retryAfter = reply[at++] as number;
    const rule = plan.rules[Math.abs(position) - 1];
    if (rule === undefined) return DONE;
    let result = toResult(rule, remaining, resetAt + skew, retryAfter, position < 0);
    if (detailed) result = withDetails(result, (reply[at++] as number) + skew, now);
    if (action !== 'peek' || plan.adaptive === undefined) return result;
    return withSplit(result, plan, reply[at++] as Activity, now);
  });
}
