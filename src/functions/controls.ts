import { invalidArgument } from '../support/validate.js';
import type { CacheControls } from './options.js';
import { isObject } from './receiver.js';

export type ControlsFor = (self: unknown) => CacheControls<unknown[], unknown>;

const byFunction = new WeakMap<object, ControlsFor>();
/** By prototype or class, because a second decorator may hide the function behind its own. */
const byHolder = new WeakMap<object, Map<PropertyKey, ControlsFor>>();

export function registerControls(fn: object, controlsFor: ControlsFor): void {
  byFunction.set(fn, controlsFor);
}

export function registerMethod(holder: object, name: PropertyKey, controlsFor: ControlsFor): void {
  byHolder.set(holder, (byHolder.get(holder) ?? new Map()).set(name, controlsFor));
}

/** The controls of a function that `memoize` returned, for calls on `self`. */
export function controlsOf(fn: object, self: unknown): ReturnType<ControlsFor> {
  const controlsFor = byFunction.get(fn);
  if (controlsFor !== undefined) return controlsFor(self);
  throw invalidArgument('The method', fn, 'memoized by the same copy of tierkeep');
}

type AsyncMethod = (...args: never[]) => Promise<unknown>;
type AsyncMethodName<T> = {
  [Name in keyof T]: T[Name] extends AsyncMethod ? Name : never;
}[keyof T];
type ControlsOf<Method> = Method extends (...args: infer Args) => Promise<infer Value>
  ? CacheControls<Args, Value>
  : never;

/** `invalidate`, `refresh`, `prime` and `clear` for a cached method of an instance or a class. */
export function cacheOf<Instance extends object, Name extends AsyncMethodName<Instance>>(
  instance: Instance,
  method: Name,
): ControlsOf<Instance[Name]>;
export function cacheOf(instance: object, method: PropertyKey): unknown {
  if (!isObject(instance)) throw invalidArgument('The instance', instance, 'an object or a class');
  for (let holder = instance; holder !== null; holder = Object.getPrototypeOf(holder)) {
    const controlsFor =
      byHolder.get(holder)?.get(method) ??
      byFunction.get(Object.getOwnPropertyDescriptor(holder, method)?.value);
    if (controlsFor !== undefined) return controlsFor(instance);
  }
  throw invalidArgument('The method', method, 'the name of a @cached or memoized method');
}
