import type { OpenScope } from '../functions/host.js';
import { checkText } from '../support/validate.js';
import { prefixFor } from '../tiers/keys.js';
import { clear, remove } from './deletes.js';
import type { Scope } from './scope.js';
import { set } from './sets.js';
import { plainHit, wrapResolved } from './wraps.js';

/** Gives each cached function a namespace of its own within `parent`. */
export function functionScopes(parent: Scope): OpenScope {
  return (name, options, owner, known) => {
    const prefix = prefixFor(checkText(name, `The name of ${owner}`));
    const scope = parent.child(prefix, options, owner, known);
    const { engine, policy } = scope;
    return {
      prefix: scope.prefix,
      policy,
      origin: engine.origin,
      plainHit: (key, own) => plainHit(engine, key, own),
      wrap: (key, loader, own, gathering) => wrapResolved(scope, key, loader, own, gathering),
      set: async (key, value, own) => set(scope, scope.fullKey(key), value, own),
      del: async (key) => remove(scope, [scope.fullKey(key)], policy, false),
      clear: () => clear(scope, policy),
      batched: (event) => engine.monitor.emit('batch', event),
    };
  };
}
