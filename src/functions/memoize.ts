import type { LoadContext } from '../policy/options.js';
import { type Policy, WRAP_OPTIONS } from '../policy/policy.js';
import { argumentKey } from '../support/argument-key.js';
import { checkBoolean, checkOptions, invalidArgument } from '../support/validate.js';
import { INTERNALS, type Internals } from './controls.js';
import type { OpenScope } from './host.js';
import { withLoadContext } from './load-context.js';
import type { CacheControls, Memoized, MemoizeOptions } from './options.js';
import { instancePart, isObject, mayReadThis, SoleReceiver } from './receiver.js';
import { changedAfterCall, checkOptional, fixedOptions, withTags } from './shared-options.js';

export const MEMOIZE_OPTIONS = [...WRAP_OPTIONS, 'name', 'key', 'instanceKey', 'context'];

export type AnyFunction = (this: unknown, ...args: unknown[]) => unknown;

export function memoize(
  open: OpenScope,
  fn: AnyFunction,
  options: MemoizeOptions,
): Memoized<unknown, unknown[], unknown> {
  if (typeof fn !== 'function') throw invalidArgument('What memoize caches', fn, 'a function');
  checkOptions(options, MEMOIZE_OPTIONS, 'memoize');
  const { name, tags } = options;
  const pick = checkOptional(options.key, 'key');
  const instanceKey = checkOptional(options.instanceKey, 'instanceKey');
  const wantsContext = checkBoolean(options.context ?? false, 'context');
  const scope = open(name, fixedOptions(options), 'memoize', MEMOIZE_OPTIONS);
  const { prefix, policy } = scope;
  const forced = { ...policy, forceRefresh: true };
  const keyLacksThis = mayReadThis(fn) && !instanceKey && !mayReadThis(pick);
  const sole = keyLacksThis ? new SoleReceiver(name) : undefined;

  function keyOf(self: unknown, args: unknown[]): string {
    sole?.check(self);
    const start = instanceKey ? prefix + instancePart(instanceKey(self)) : prefix;
    return start + argumentsPart(self, args);
  }

  function argumentsPart(self: unknown, args: unknown[]): string {
    return argumentKey(pick ? [pick.apply(self, args)] : args);
  }

  function policyOf(base: Policy, self: unknown, args: unknown[]): Policy {
    return typeof tags === 'function' ? withTags(base, tags.apply(self, args)) : base;
  }

  function load(key: string, base: Policy, self: unknown, args: unknown[]): Promise<unknown> {
    let unchecked = args.some(isObject);
    const call = (context: LoadContext) => {
      const changed = unchecked && !key.endsWith(argumentsPart(self, args));
      if (changed && !pick) throw changedAfterCall('arguments', name);
      // Only the first attempt checks, since the function itself may change its arguments.
      unchecked = false;
      const run = () =>
        withLoadContext(wantsContext ? context : undefined, () => fn.apply(self, args));
      // A `key` function may differ only because it reads a clock, so the call goes ahead. Deleting
      // the key first keeps this result from being stored under it.
      return changed ? scope.del(key).then(run) : run();
    };
    return scope.wrap(key, call, policyOf(base, self, args));
  }

  function memoized(this: unknown, ...args: unknown[]): Promise<unknown> {
    try {
      const key = keyOf(this, args);
      const hit = scope.plainHit(key, policy);
      return hit === undefined ? load(key, policy, this, args) : Promise.resolve(hit.value);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  function controlsFor(self: unknown): CacheControls<unknown[], unknown> {
    const receiver = () => self ?? sole?.current;
    return {
      invalidate: async (...args) => void (await scope.del(keyOf(self, args))),
      refresh: async (...args) => load(keyOf(self, args), forced, receiver(), args),
      prime: async (value, ...args) =>
        void (await scope.set(keyOf(self, args), value, policyOf(policy, receiver(), args))),
      clear: async () => void (await scope.clear()),
    };
  }

  const internals: Internals = { controlsFor, engine: scope.origin, prefix };
  Object.defineProperty(memoized, INTERNALS, { value: internals });
  return Object.assign(resemble(memoized, fn), controlsFor(undefined));
}

/** Gives a wrapper the name and the length that stack traces and frameworks read. */
export function resemble<Wrapper extends object>(wrapper: Wrapper, fn: AnyFunction): Wrapper {
  return Object.defineProperties(wrapper, {
    name: { value: fn.name },
    length: { value: fn.length },
  });
}
