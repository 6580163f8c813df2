import { parseDuration } from '../support/duration.js';
import { checkChoice, checkCount, checkOptions, checkText } from '../support/validate.js';
import { toPlanner } from './overrides.js';
import { type Plan, toPlan } from './plan.js';
import { parseSpan } from './span.js';
import type { RateLimiterOptions } from './types.js';

/** `RateLimiterOptions`, checked and with their defaults. */
export interface Settings {
  readonly name: string;
  readonly plan: Plan;
  readonly planner: ((key: string) => Plan) | undefined;
  readonly onStoreError: 'local' | 'allow' | 'deny';
  readonly storeTimeout: number;
  readonly refusalTtl: number;
  readonly maxKeys: number;
  readonly maxQueue: number;
}

const OPTIONS = [
  'name',
  'store',
  'algorithm',
  'limit',
  'window',
  'burst',
  'rules',
  'overrides',
  'adaptive',
  'onStoreError',
  'storeTimeout',
  'refusalTtl',
  'maxKeys',
  'maxQueue',
] satisfies (keyof RateLimiterOptions)[];

export function toSettings(options: RateLimiterOptions): Settings {
  checkOptions(options, OPTIONS, 'createRateLimiter');
  const {
    // On a store, a default name would make unrelated limiters share their counts.
    name: given = options.store === undefined ? 'default' : undefined,
    onStoreError = 'local',
    storeTimeout = 500,
    refusalTtl = 250,
    maxKeys = 100_000,
    maxQueue = 1000,
  } = options;
  const name = checkText(given, 'name');
  const plan = toPlan(options, name);
  return {
    name,
    plan,
    planner: toPlanner(plan, options.overrides),
    onStoreError: checkChoice(onStoreError, 'onStoreError', ['local', 'allow', 'deny']),
    storeTimeout: parseSpan(storeTimeout, 'storeTimeout'),
    refusalTtl: parseDuration(refusalTtl, 'refusalTtl') && parseSpan(refusalTtl, 'refusalTtl'),
    maxKeys: checkCount(maxKeys, 'maxKeys'),
    maxQueue: checkCount(maxQueue, 'maxQueue', 0),
  };
}
