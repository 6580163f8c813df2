import { ignore, show } from '../support/errors.js';
import { checkOptions, invalidOption } from '../support/validate.js';
import { createPlan, type Plan, QUOTA_OPTIONS, type Rule, toQuota } from './plan.js';
import type { RateLimiterOptions, RateLimitOverride, RateLimitQuota } from './types.js';

const OVERRIDE_OPTIONS = [...QUOTA_OPTIONS, 'rules'];

/** Returns the way from a key to its plan, or nothing if every key has `base`. */
export function toPlanner(
  base: Plan,
  overrides: RateLimiterOptions['overrides'],
): ((key: string) => Plan) | undefined {
  if (overrides === undefined) return undefined;
  if (typeof overrides === 'function') return (key) => apply(base, overrides(key), key);
  if (overrides instanceof Map) {
    for (const [key, override] of overrides) {
      if (typeof key !== 'string') throw invalidOption('A key of overrides', key, 'a string');
      apply(base, override, key);
    }
    return (key) => apply(base, overrides.get(key), key);
  }
  if (typeof overrides !== 'object' || overrides === null || Array.isArray(overrides)) {
    throw invalidOption('overrides', overrides, 'an object, a Map or a function');
  }
  const plans = new Map(
    Object.entries(overrides).map(([key, override]) => [key, apply(base, override, key)]),
  );
  return (key) => plans.get(key) ?? base;
}

function apply(base: Plan, override: RateLimitOverride | undefined, key: string): Plan {
  if (override === undefined) return base;
  const path = `overrides[${show(key)}]`;
  if (override instanceof Promise) {
    // Nobody else holds this promise, so its rejection would go unhandled.
    override.catch(ignore);
    throw invalidOption(path, override, 'returned at once, without a promise');
  }
  checkOptions(override, OVERRIDE_OPTIONS, path);
  const { rules, ...quota } = override;
  const [first, ...rest] = base.rules;
  const policy = base.adaptive?.policy;
  if (rules === undefined && rest.length === 0) {
    return createPlan([change(first, quota, path)], policy);
  }

  for (const [option, value] of Object.entries(quota)) {
    if (value === undefined) continue;
    throw invalidOption(`${path}.${option}`, value, "under rules, by its rule's name");
  }
  const names = base.rules.map((rule) => rule.name);
  if (rules !== undefined) checkOptions(rules, names, `${path}.rules`);
  const byName = new Map(Object.entries(rules ?? {}));
  const changed = (rule: Rule): Rule =>
    change(rule, byName.get(rule.name), `${path}.rules.${rule.name}`);
  return createPlan([changed(first), ...rest.map(changed)], policy);
}

function change(rule: Rule, quota: Partial<RateLimitQuota> | undefined, path: string): Rule {
  if (quota === undefined) return rule;
  checkOptions(quota, QUOTA_OPTIONS, path);
  // A burst that only followed the limit follows the new limit.
  const ownBurst = rule.burst === rule.limit ? undefined : rule.burst;
  const { limit = rule.limit, window = rule.window, burst = ownBurst } = quota;
  return { ...rule, ...toQuota({ limit, window, burst }, rule.algorithm, `${path}.`) };
}
