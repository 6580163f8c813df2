import type { OpenScope } from '../functions/host.js';
import { parseTags } from '../policy/policy.js';
import { argumentKey } from '../support/argument-key.js';
import { checkText } from '../support/validate.js';
import { prefixFor, RESERVED_PREFIX } from '../tier/keys.js';
import { clear, invalidateTags, remove } from './deletes.js';
import type { Scope } from './scope.js';
import { set } from './sets.js';
import { plainHit, wrapResolved } from './wraps.js';

/** Gives each cached function a namespace of its own within `parent`. */
export function functionScopes(parent: Scope): OpenScope {
  return (name, options, owner, known) => {
    const prefix = prefixFor(checkText(name, `The name of ${owner}`));
    const scope = parent.child(prefix, options, owner, known);
    const { engine } = scope;
    const tags = clearingTags(scope);
    const policy = tags
      ? { ...scope.policy, tags: parseTags(tags, 'tags', scope.policy.tags) }
      : scope.policy;
    return {
      prefix: scope.prefix,
      policy,
      origin: engine.origin,
      plainHit: (key, own) => plainHit(engine, key, own),
      wrap: (key, loader, own, collector) => wrapResolved(scope, key, loader, own, collector),
      set: async (key, value, own) => set(scope, scope.fullKey(key), value, own),
      del: async (key) => remove(scope, [scope.fullKey(key)], policy, false),
      clear: () => (tags ? invalidateTags(scope, tags, policy) : clear(scope, policy)),
      batched: (event) => engine.monitor.emit('batch', event),
    };
  };
}

/** Where a tier cannot list a function's keys, `clear()` finds them by a tag that they all carry. */
function clearingTags({ engine, prefix }: Scope): string[] | undefined {
  if (engine.stack.asyncTiers.every(({ driver }) => driver.deleteMatching !== undefined))
    return undefined;
  return [`${RESERVED_PREFIX}function:${argumentKey([prefix])}`];
}
