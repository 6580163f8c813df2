import { randomBytes } from 'node:crypto';
import type { NoInference } from '../support/types.js';
import { checkOptions, invalidArgument, invalidOption } from '../support/validate.js';
import {
  type AsyncMethod,
  type ControlsFor,
  controlsOf,
  type Internals,
  internalsOf,
  registerMethod,
} from './controls.js';
import { type AnyFunction, MEMOIZE_OPTIONS, resemble } from './memoize.js';
import type { MemoizeOptions } from './options.js';
import { isObject } from './receiver.js';
import { Claim, nextDefinition } from './shared-name.js';

const CACHED_OPTIONS = MEMOIZE_OPTIONS.filter((name) => name !== 'raw');

export interface CachedOptions<This = unknown, Args extends unknown[] = unknown[], Value = unknown>
  extends Omit<MemoizeOptions<This, Args, Value>, 'name' | 'instanceKey'> {
  /** The namespace of the results. `instanceKey` needs one. Default: `Class.method`. */
  name?: string | undefined;
  /** Returns what identifies an instance. Instances with equal answers share results, in every process. Default: no two share. */
  instanceKey?: ((instance: This) => unknown) | undefined;
}

/** A cache, or a namespace of one. */
interface Memoizer {
  memoize(fn: AnyFunction, options: MemoizeOptions): AnyFunction;
}

/** Fits a method that returns a promise, under standard and under legacy decorators. */
export interface CachedDecorator<This> {
  <Self extends This, Method extends AsyncMethod>(
    method: Method,
    context: { readonly kind: 'method'; addInitializer(initializer: (this: Self) => void): void },
  ): Method;
  <Method extends AsyncMethod>(
    holder: This & object,
    name: string | symbol,
    descriptor: TypedPropertyDescriptor<Method>,
  ): TypedPropertyDescriptor<Method>;
}

/**
 * Caches an instance or static method. `cache` may be a function of the instance, for one that is
 * injected. `cacheOf(instance, 'method')` invalidates the results.
 */
export function cached<This = unknown, Args extends unknown[] = never[], Value = never>(
  cache: Memoizer | ((instance: This) => Memoizer),
  options?: CachedOptions<This, Args, Value>,
): CachedDecorator<NoInference<This>>;
export function cached(cache: CacheSource, options: CachedOptions = {}): unknown {
  if (typeof cache !== 'function') checkCache(cache);
  checkOptions(options, CACHED_OPTIONS, '@cached');
  if (options.instanceKey && options.name === undefined) {
    // Class names repeat across modules and services, and minifiers change them.
    throw invalidOption('With instanceKey, the name of @cached', undefined, 'a unique string');
  }
  return (target: object, second: unknown, descriptor?: PropertyDescriptor): unknown => {
    if (!isObject(second)) {
      const method = new CachedMethod(cache, options, descriptor?.value, second as PropertyKey);
      method.checkOptions(target);
      registerMethod(target, method.property, method.controlsFor);
      return { ...descriptor, value: method.wrapper };
    }
    const context = second as ClassMethodDecoratorContext<object>;
    const body = context.kind === 'method' ? target : undefined;
    const method = new CachedMethod(cache, options, body, context.name);
    method.checkOptions(undefined);
    context.addInitializer(function () {
      const holder = context.static ? this : Object.getPrototypeOf(this);
      registerMethod(holder, method.property, method.controlsFor);
    });
    return method.wrapper;
  };
}

type CacheSource = Memoizer | ((instance: unknown) => Memoizer);

/** One decorated method: a memoized function for each cache that its instances use. */
class CachedMethod {
  readonly property: PropertyKey;
  readonly wrapper: AnyFunction;
  readonly #source: CacheSource;
  readonly #options: CachedOptions;
  readonly #body: AnyFunction;
  readonly #byCache = new WeakMap<Memoizer, AnyFunction>();
  readonly #definition: number;
  readonly #tokens = new WeakMap<object, string>();

  constructor(source: CacheSource, options: CachedOptions, body: unknown, property: PropertyKey) {
    if (typeof body !== 'function') {
      throw invalidArgument('What @cached decorates', property, 'a method');
    }
    this.property = property;
    this.#source = source;
    this.#definition = nextDefinition(options.instanceKey && options.name);
    this.#options = { ...options };
    this.#body = body as AnyFunction;
    const call = (self: unknown, args: unknown[]) => this.#memoizedFor(self).apply(self, args);
    this.wrapper = resemble(function (this: unknown, ...args: unknown[]) {
      try {
        return call(this, args);
      } catch (error) {
        return Promise.reject(error);
      }
    }, this.#body);
    copyMetadata(body, this.wrapper);
  }

  /** So that a bad option fails where it is written, and not at the first call. */
  checkOptions(holder: object | undefined): void {
    if (typeof this.#source !== 'function') this.#memoize(this.#source, holder);
  }

  readonly controlsFor: ControlsFor = (self) => controlsOf(this.#memoizedFor(self), self);

  #memoizedFor(self: unknown): AnyFunction {
    const source = this.#source;
    const cache = typeof source === 'function' ? checkCache(source(self)) : source;
    let memoized = this.#byCache.get(cache);
    if (memoized === undefined) {
      memoized = this.#memoize(cache, self);
      this.#byCache.set(cache, memoized);
    }
    return memoized;
  }

  #memoize(cache: Memoizer, self: unknown): AnyFunction {
    const options = this.#options;
    const name = options.name ?? `${this.#className(self)}.${String(this.property)}`;
    const shared = options.instanceKey;
    const instanceKey = (instance: unknown): unknown => {
      if (!shared) return this.#tokenOf(instance);
      const identity = shared(instance);
      if (identity === undefined || claim?.mayShare()) return identity;
      return [this.#tokenOf(undefined), identity];
    };
    const memoized = cache.memoize(this.#body, { ...options, name, instanceKey });
    const claim = shared && this.#claim(internalsOf(memoized), name, self);
    return memoized;
  }

  /** Random, so that it matches no other instance or method, here or in another process. */
  #tokenOf(instance: unknown): string {
    const owner = isObject(instance) ? instance : this;
    let token = this.#tokens.get(owner);
    if (token === undefined) {
      token = randomBytes(12).toString('base64url');
      this.#tokens.set(owner, token);
    }
    return token;
  }

  /** The class that declares the method, so that the name is the same whichever subclass calls first. */
  #className(self: unknown): string {
    let declarer: object | undefined;
    for (let each = self; isObject(each); each = Object.getPrototypeOf(each)) {
      const own = Object.getOwnPropertyDescriptor(each, this.property);
      if (own !== undefined) declarer = each;
      if (own?.value === this.wrapper) break;
    }
    const holder = declarer ?? Object(self);
    return (typeof holder === 'function' ? holder : holder.constructor)?.name ?? '';
  }

  #claim({ engine, prefix }: Internals, name: string, self: unknown): Claim {
    const className = isObject(self) ? this.#className(self) : undefined;
    const method = { property: String(this.property), className };
    return new Claim(engine, prefix, name, method, this.#definition);
  }
}

function checkCache(cache: Memoizer): Memoizer {
  if (typeof cache?.memoize === 'function') return cache;
  throw invalidArgument('The cache of @cached', cache, 'a cache, or a function that returns one');
}

/** The part of reflect-metadata that is used here, if the application has loaded it. */
interface Metadata {
  getOwnMetadataKeys?(target: object): unknown[];
  getOwnMetadata(key: unknown, target: object): unknown;
  defineMetadata(key: unknown, value: unknown, target: object): void;
}

/** Frameworks such as NestJS keep routes and guards on the function that the wrapper replaces. */
function copyMetadata(from: object, to: object): void {
  const metadata = Reflect as unknown as Metadata;
  for (const key of metadata.getOwnMetadataKeys?.(from) ?? []) {
    metadata.defineMetadata(key, metadata.getOwnMetadata(key, from), to);
  }
}
