import { ArgumentError, show } from '../support/errors.js';
import {
  checkChoice,
  checkCount,
  checkOptions,
  checkText,
  invalidOption,
} from '../support/validate.js';
import { warnOnce } from '../support/warnings.js';
import { type Policy, toPolicy } from './adaptive/policy.js';
import type { Algorithm, Quota } from './algorithms/algorithm.js';
import { ALGORITHM_NAMES, ALGORITHMS } from './algorithms/index.js';
import { formatSpan, parseSpan } from './span.js';
import type {
  RateLimitAlgorithm,
  RateLimiterOptions,
  RateLimitQuota,
  RateLimitRule,
} from './types.js';

export interface Rule extends RateLimitRule {
  /** Names the rule's state in a key's ledger. It stays the same when the numbers change. */
  readonly id: string;
  readonly counter: Algorithm;
}

/** Everything that decides a key's requests. */
export interface Plan {
  readonly rules: readonly [Rule, ...Rule[]];
  /** The highest cost that can ever be allowed. */
  readonly capacity: number;
  /** `share` counts what background requests spend of the first rule. */
  readonly adaptive: { readonly policy: Policy; readonly share: Rule } | undefined;
}

export const QUOTA_OPTIONS = ['limit', 'window', 'burst'] as const;
const RULE_OPTIONS = ['name', 'algorithm', ...QUOTA_OPTIONS];
const MAX_RULES = 16;
const MAX_PERMITS = 1e15;

/** The plan for keys that have no override. */
export function toPlan(options: RateLimiterOptions, name: string): Plan {
  const { rules, algorithm: given = 'sliding-window' } = options;
  const algorithm = checkChoice(given, 'algorithm', ALGORITHM_NAMES);
  const policy = toPolicy(options.adaptive);
  if (rules === undefined) {
    return createPlan([createRule(name, '0', algorithm, toQuota(options, algorithm, ''))], policy);
  }

  for (const option of QUOTA_OPTIONS) {
    if (options[option] === undefined) continue;
    throw invalidOption(option, options[option], 'inside a rule when rules is given');
  }
  const list: typeof rules = Array.isArray(rules) && rules.length <= MAX_RULES ? rules : [];
  const names = new Set<string>();
  const [first, ...rest] = Array.from(list, (rule, at) => {
    const path = `rules[${at}]`;
    checkOptions(rule, RULE_OPTIONS, path);
    const own = checkChoice(rule.algorithm ?? algorithm, `${path}.algorithm`, ALGORITHM_NAMES);
    const quota = toQuota(rule, own, `${path}.`);
    const { name = `${quota.limit}-in-${formatSpan(quota.window)}` } = rule;
    if (names.has(checkText(name, `${path}.name`))) {
      throw invalidOption(`${path}.name`, name, 'a name that no other rule has');
    }
    names.add(name);
    return createRule(name, rule.name === undefined ? `${at}` : `:${name}`, own, quota);
  });
  if (first === undefined)
    throw invalidOption('rules', rules, `1 to ${MAX_RULES} rules in an array`);
  return createPlan([first, ...rest], policy);
}

export function createPlan(rules: Plan['rules'], policy: Policy | undefined): Plan {
  const [first] = rules;
  const adaptive = policy && {
    policy,
    share: createRule(first.name, 'b', 'sliding-window', first),
  };
  const capacity = Math.min(...rules.map((rule) => rule.burst), policy ? first.limit : Infinity);
  return { rules, capacity, adaptive };
}

function createRule(name: string, tag: string, algorithm: RateLimitAlgorithm, quota: Quota): Rule {
  const counter = ALGORITHMS[algorithm];
  const { limit, window, burst } = quota;
  return { name, algorithm, limit, window, burst, id: counter.code + tag, counter };
}

/** Checks a rule's numbers. `path` comes before an option's name in an error. */
export function toQuota(
  given: Partial<RateLimitQuota>,
  algorithm: RateLimitAlgorithm,
  path: string,
): Quota {
  const limit = checkPermits(given.limit, `${path}limit`);
  const window = parseSpan(given.window, `${path}window`);
  if (typeof given.window === 'number' && looksLikeSeconds(window)) {
    warnOnce(
      'SHORT_WINDOW',
      `A rate limit has window: ${window}. A number is milliseconds, and this looks like seconds.`,
      `If seconds were meant, write '${window}s'. If not, write '${window}ms', which gets no warning.`,
    );
  }
  if (given.burst !== undefined && algorithm !== 'token-bucket') {
    throw invalidOption(`${path}burst`, given.burst, "left out unless algorithm is 'token-bucket'");
  }
  const burst = given.burst === undefined ? limit : checkPermits(given.burst, `${path}burst`);
  if (ALGORITHMS[algorithm].weighted && burst * window > Number.MAX_SAFE_INTEGER) {
    throw new ArgumentError(
      'INVALID_OPTION',
      `${show(algorithm)} cannot count ${burst} permits over ${window} ms exactly. ` +
        `Keep ${path}limit times ${path}window under 2^53: count in larger units.`,
    );
  }
  return { limit, window, burst };
}

/** Under a second, or the seconds of half an hour or of an hour or a day. */
function looksLikeSeconds(window: number): boolean {
  return window < 1000 || [1800, 3600, 86_400].includes(window);
}

function checkPermits(value: unknown, name: string): number {
  const permits = checkCount(value, name);
  if (permits > MAX_PERMITS) throw invalidOption(name, value, `${MAX_PERMITS} or less`);
  return permits;
}

/** The rules as users see them. */
export function publicRules(plan: Plan): readonly RateLimitRule[] {
  return Object.freeze(plan.rules.map(({ id, counter, ...rule }) => Object.freeze(rule)));
}
