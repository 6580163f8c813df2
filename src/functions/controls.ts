import { invalidArgument } from '../support/validate.js';
import type { CacheControls } from './options.js';
import { isObject } from './receiver.js';

type Controls = CacheControls<unknown[], unknown>;
export type ControlsFor = (self: unknown) => Controls;

/** What a memoized function carries for `@cached` and `cacheOf`. */
export interface Internals {
  readonly controlsFor: ControlsFor;
  /** The same object for all views of one cache. */
  readonly engine: object;
  readonly prefix: string;
}

/** Registered, so that the ESM and CJS copies of the package can read each other's. */
export const INTERNALS = Symbol.for('tierkeep.memoized');

function findInternals(fn: unknown): Internals | undefined {
  return (fn as { [INTERNALS]?: Internals } | undefined)?.[INTERNALS];
}

export function internalsOf(memoized: object): Internals {
  const internals = findInternals(memoized);
  if (internals !== undefined) return internals;
  throw invalidArgument('The result of cache.memoize', memoized, 'one that tierkeep made');
}

/** The controls of a memoized function, for calls on `self`. */
export function controlsOf(memoized: object, self: unknown): Controls {
  return internalsOf(memoized).controlsFor(self);
}

/** By prototype or class, because a second decorator may hide the function behind its own. */
const decorated = new WeakMap<object, Map<PropertyKey, Set<ControlsFor>>>();

export function registerMethod(holder: object, name: PropertyKey, controlsFor: ControlsFor): void {
  const methods = decorated.get(holder) ?? new Map();
  decorated.set(holder, methods.set(name, (methods.get(name) ?? new Set()).add(controlsFor)));
}

export type AsyncMethod = (...args: never[]) => Promise<unknown>;

type ControlsOf<Method> = Method extends (...args: infer Args) => Promise<infer Value>
  ? CacheControls<Args, Value>
  : never;

/** `invalidate`, `refresh`, `prime` and `clear` for a cached method of an instance or a class. */
export function cacheOf<Name extends PropertyKey, Instance extends Record<Name, AsyncMethod>>(
  instance: Instance,
  method: Name,
): ControlsOf<Instance[Name]>;
export function cacheOf(instance: object, method: PropertyKey): Controls {
  if (!isObject(instance)) throw invalidArgument('The instance', instance, 'an object or a class');
  const layers = layersOf(instance, method).map((controlsFor) => controlsFor(instance));
  const top = layers.pop();
  if (top === undefined) {
    throw invalidArgument('The method', method, 'the name of a @cached or memoized method');
  }
  // An override may call the method that it replaces, and would get the old result from there.
  const afterInherited = async <T>(drop: (layer: Controls) => unknown, act: () => Promise<T>) => {
    for (const layer of layers) await drop(layer);
    return act();
  };
  const dropping = (args: unknown[]) => (layer: Controls) => layer.invalidate(...args);
  return {
    invalidate: (...args) => afterInherited(dropping(args), () => top.invalidate(...args)),
    refresh: (...args) => afterInherited(dropping(args), () => top.refresh(...args)),
    prime: top.prime,
    clear: () => afterInherited((layer) => layer.clear(), top.clear),
  };
}

/** The cached versions of a method, from the base class down. */
function layersOf(holder: object | null, method: PropertyKey): ControlsFor[] {
  if (holder === null) return [];
  const layers = new Set(layersOf(Object.getPrototypeOf(holder), method));
  for (const each of decorated.get(holder)?.get(method) ?? []) layers.add(each);
  const memoized = findInternals(Object.getOwnPropertyDescriptor(holder, method)?.value);
  return [...(memoized ? layers.add(memoized.controlsFor) : layers)];
}
