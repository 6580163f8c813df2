import { show } from '../support/errors.js';
import { checkChoice, checkCount } from '../support/validate.js';
import { RateLimitError } from './errors.js';
import { toId } from './keys.js';
import type { Plan } from './plan.js';
import type { ConsumeOptions, RateLimitPriority } from './types.js';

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
}

const PRIORITIES = ['user', 'background'] as const;

export function createRequest(
  action: Action,
  key: string,
  plan: Plan,
  options: ConsumeOptions | undefined,
): Request {
  const amount = options?.cost === undefined ? 1 : checkCount(options.cost, 'cost', 0);
  const priority =
    options?.priority === undefined
      ? 'background'
      : checkChoice(options.priority, 'priority', PRIORITIES);
  if (amount > plan.capacity && action !== 'refund') throw costTooHigh(amount, plan);
  return { action, key, id: toId(key), plan, amount, priority };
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
