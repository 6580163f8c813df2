import { show } from '../support/errors.js';
import { checkBoolean, checkChoice, checkCount, invalidOption } from '../support/validate.js';
import { RateLimitError } from './errors.js';
import { toId } from './keys.js';
import type { Plan } from './plan.js';
import { parseSpan } from './span.js';
import type { RateLimitPriority, RateLimitResult, RefundOptions, SpendOptions } from './types.js';

/** `retry` is a `consume` that was refused before, and so is not new user activity. */
export type Action = 'consume' | 'retry' | 'peek' | 'refund' | 'block' | 'reset';

/** One call to a limiter, checked. */
export interface Request {
  readonly action: Action;
  readonly key: string;
  /** The key as it is held. */
  readonly id: string;
  readonly plan: Plan;
  /** Permits, or for `block` milliseconds. */
  readonly amount: number;
  readonly priority: RateLimitPriority;
  readonly detailed: boolean;
  /** How long a refusal blocks the key, in ms. 0 for not at all. */
  readonly blockDuration: number;
  /** For `refund`: the result of the call that spent the permits, if that is known. */
  readonly of: RateLimitResult | undefined;
}

export type CallOptions = SpendOptions & RefundOptions;

const PRIORITIES = ['user', 'background'] as const;

export function createRequest(
  action: Action,
  key: string,
  plan: Plan,
  options: CallOptions | undefined,
): Request {
  const amount = options?.cost === undefined ? 1 : checkCount(options.cost, 'cost', 0);
  const priority =
    options?.priority === undefined
      ? 'background'
      : checkChoice(options.priority, 'priority', PRIORITIES);
  if (amount > plan.capacity && action !== 'refund') throw costTooHigh(amount, plan);
  const detailed = options?.detailed !== undefined && checkBoolean(options.detailed, 'detailed');
  const blockDuration =
    options?.blockDuration === undefined ? 0 : parseSpan(options.blockDuration, 'blockDuration');
  const of = options?.of === undefined ? undefined : checkResult(options.of);
  return { action, key, id: toId(key), plan, amount, priority, detailed, blockDuration, of };
}

function checkResult(result: RateLimitResult): RateLimitResult {
  if (result?.allowed === true && Number.isFinite(result.decidedAt)) return result;
  throw invalidOption('of', result, 'an allowed result of consume(key, { detailed: true })');
}

function costTooHigh(cost: number, { rules, capacity }: Plan): RateLimitError {
  const { name } = rules.find((rule) => rule.burst === capacity) ?? rules[0];
  return new RateLimitError(
    'COST_TOO_HIGH',
    `A cost of ${cost} can never fit: the rule ${show(name)} gives at most ${capacity} at once. ` +
      'Split the work or raise the limit.',
    Infinity,
    name,
  );
}
