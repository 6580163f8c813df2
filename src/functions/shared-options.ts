import { type Policy, parseTags } from '../policy/policy.js';
import { ArgumentError, show } from '../support/errors.js';
import { checkSyncFunction } from '../support/validate.js';

export function checkOptional<F>(value: F | undefined, name: string): F | undefined {
  return value === undefined || value === null ? undefined : checkSyncFunction(value, name);
}

/** The options as `wrap` takes them. Tags that depend on the call are added by `withTags`. */
export function fixedOptions(options: { tags?: unknown }): object {
  if (typeof options.tags !== 'function') return options;
  checkSyncFunction(options.tags, 'tags');
  return { ...options, tags: undefined };
}

export function withTags(policy: Policy, tags: unknown): Policy {
  return { ...policy, tags: parseTags(tags, 'The result of the tags function', policy.tags) };
}

/**
 * A load starts after its call has returned. If the caller has reused an object meanwhile, the
 * result for its new content would be stored under the key of its old content.
 */
export function changedAfterCall(what: string, name: string): ArgumentError {
  return new ArgumentError(
    'INVALID_ARGUMENT',
    `The ${what} of ${show(name)} changed between the call and the load. Pass a copy, or wait for the result before you change them.`,
  );
}
