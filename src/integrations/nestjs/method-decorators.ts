import type { CacheManager } from '../../cache/cache-manager.js';
import { controlsOf, registerMethod } from '../../functions/controls.js';
import { type AnyFunction, MEMOIZE_OPTIONS, resemble } from '../../functions/memoize.js';
import type { MemoizeOptions } from '../../functions/options.js';
import { instancePart } from '../../functions/receiver.js';
import { checkOptional } from '../../functions/shared-options.js';
import { parseTags } from '../../policy/policy.js';
import { argumentKey } from '../../support/argument-key.js';
import { ArgumentError, show } from '../../support/errors.js';
import { checkBoolean, checkOptions, checkText, invalidArgument } from '../../support/validate.js';
import { declare, KeyShapes, warnOfMismatch } from './evict-match.js';
import { sourceOf } from './hidden-state.js';
import { getCacheToken, InjectCache } from './tokens.js';

/** Fits an instance method that returns a promise. */
export type AsyncMethodDecorator = <Method extends (...args: never[]) => Promise<unknown>>(
  prototype: object,
  property: string | symbol,
  descriptor: TypedPropertyDescriptor<Method>,
) => void;

export interface CacheableOptions<This = never, Args extends unknown[] = never[], Value = never>
  extends Omit<MemoizeOptions<This, Args, Value>, 'name' | 'raw'> {
  /** The namespace of the results, by which `@CacheEvict` finds them. Default: `Class.method`. */
  name?: string | undefined;
  /** The name of a registered cache. Default: the unnamed one. */
  cache?: string | undefined;
}

export interface CacheEvictOptions<This = never, Args extends unknown[] = never[]> {
  /** The `name` of a `@Cacheable` method, one of whose results is dropped. */
  name?: string | undefined;
  /** Gives that method's only argument, or what its `key` gives. Default: this call's arguments. */
  key?: ((this: This, ...args: Args) => unknown) | undefined;
  /** Gives what that method's `instanceKey` gives, if it has one. */
  instanceKey?: ((instance: This) => unknown) | undefined;
  /** Drops all the results under `name`. Default: false. */
  all?: boolean | undefined;
  /** Tags to invalidate, or a function from the arguments to them. Default: none. */
  tags?: readonly string[] | ((this: This, ...args: Args) => readonly string[]) | undefined;
  /** The name of a registered cache. Default: the unnamed one. */
  cache?: string | undefined;
}

const CACHEABLE_OPTIONS = [...MEMOIZE_OPTIONS.filter((name) => name !== 'raw'), 'cache'];
const EVICT_OPTIONS = ['name', 'key', 'instanceKey', 'all', 'tags', 'cache'];

/** The method that keeps its results under each name, by cache. */
const owners = new WeakMap<CacheManager, Map<string, AnyFunction>>();

/** Caches a method of a provider or a controller through `cache.memoize`, in the injected cache. */
export function Cacheable<This = never, Args extends unknown[] = never[], Value = never>(
  options?: CacheableOptions<This, Args, Value>,
): AsyncMethodDecorator;
export function Cacheable(
  options: CacheableOptions<unknown, unknown[], unknown> = {},
): AsyncMethodDecorator {
  checkOptions(options, CACHEABLE_OPTIONS, '@Cacheable');
  const { cache: cacheName, name: given, ...rest } = options;
  return (prototype, property, descriptor) => {
    const body = bodyOf('@Cacheable', prototype, property, descriptor);
    const name = given ?? `${prototype.constructor.name}.${String(property)}`;
    const cacheOf = injectInto(prototype, cacheName);
    const mostArguments = rest.key ? 1 : parameterCount(prototype, property, body);
    const place = `${prototype.constructor.name}.${String(property)}`;
    const shapes = declare(
      name,
      new KeyShapes(place, cacheName, !!rest.instanceKey, mostArguments),
    );
    const ownKey = rest.key;
    function key(this: unknown, ...args: unknown[]): unknown {
      const part = ownKey?.apply(this, args);
      shapes.note([part]);
      return part;
    }
    const byCache = new WeakMap<CacheManager, AnyFunction>();
    const memoizedFor = (self: unknown): AnyFunction => {
      const cache = cacheOf(self);
      let memoized = byCache.get(cache);
      if (memoized === undefined) {
        reserveName(cache, name, body);
        memoized = cache.memoize(body, {
          ...rest,
          name,
          ...(typeof ownKey === 'function' && { key }),
        });
        byCache.set(cache, memoized);
      }
      return memoized;
    };
    registerMethod(prototype, property, (self) => controlsOf(memoizedFor(self), self));
    const ignoresArguments = !rest.key && hasNoParameters(prototype, property, body);
    replace(descriptor, body, async function (...args) {
      const own = ignoresArguments ? [] : args;
      if (!rest.key) shapes.note(own);
      return memoizedFor(this).apply(this, own);
    });
  };
}

/** Drops cached results once the method has succeeded, and before its caller hears of that. */
export function CacheEvict<This = never, Args extends unknown[] = never[]>(
  options: CacheEvictOptions<This, Args>,
): AsyncMethodDecorator;
export function CacheEvict(options: CacheEvictOptions<unknown, unknown[]>): AsyncMethodDecorator {
  checkEvictOptions(options);
  const { name, key, instanceKey, all, tags, cache: cacheName } = options;

  return (prototype, property, descriptor) => {
    const body = bodyOf('@CacheEvict', prototype, property, descriptor);
    const cacheOf = injectInto(prototype, cacheName);
    const ignoresArguments = !key && hasNoParameters(prototype, property, body);
    const method = `${prototype.constructor.name}.${String(property)}`;
    const known = { method, cache: cacheName, hasInstanceKey: !!instanceKey };
    let hasWarned = false;
    replace(descriptor, body, async function (...args) {
      // First, so that a bad key stops the write, and because an ORM's `remove` erases the id.
      const cache = cacheOf(this);
      const results = name === undefined ? undefined : cache.namespace(name);
      const own = ignoresArguments ? [] : args;
      const parts = results && !all ? (key ? [key.apply(this, args)] : own) : undefined;
      const evicted =
        parts && (instanceKey ? instancePart(instanceKey(this)) : '') + argumentKey(parts);
      if (name !== undefined && !hasWarned)
        hasWarned = warnOfMismatch({ ...known, name, args: parts });
      const named = typeof tags === 'function' ? tags.apply(this, args) : tags;
      const stale = tags && parseTags(named, 'tags');

      const result = await body.apply(this, args);
      await Promise.all([
        evicted === undefined ? results?.clear() : results?.del(evicted),
        stale && cache.invalidateTags(stale),
      ]);
      return result;
    });
  };
}

function checkEvictOptions(options: CacheEvictOptions<unknown, unknown[]>): void {
  checkOptions(options, EVICT_OPTIONS, '@CacheEvict');
  const { name, key, instanceKey, all = false, tags } = options;
  const picksOne = checkOptional(key, 'key') ?? checkOptional(instanceKey, 'instanceKey');
  if (checkBoolean(all, 'all') && picksOne) {
    throw new ArgumentError('INVALID_OPTION', '@CacheEvict takes all or a key. Leave one out.');
  }
  if (name !== undefined || tags === undefined || all || picksOne) {
    checkText(name, 'The name of @CacheEvict');
  }
  if (tags !== undefined && typeof tags !== 'function') parseTags(tags, 'tags');
}

function bodyOf(
  decorator: string,
  prototype: object,
  property: string | symbol,
  descriptor: PropertyDescriptor | undefined,
): AnyFunction {
  if (typeof prototype === 'object' && typeof descriptor?.value === 'function') {
    return descriptor.value;
  }
  throw invalidArgument(`What ${decorator} decorates`, property, 'an instance method');
}

/**
 * Nest calls a GraphQL resolver that asks for nothing with the parent, the arguments, the context
 * and the query's syntax tree. The method cannot read them, so they do not belong in its key.
 */
function hasNoParameters(prototype: object, property: string | symbol, body: AnyFunction): boolean {
  const source = sourceOf(body);
  if (/\barguments\b/.test(source)) return false;
  // The compiler's list, where there is one, also sees through another decorator's wrapper.
  const declared = Reflect.getOwnMetadata('design:paramtypes', prototype, property);
  return declared === undefined ? /^[^(]*\(\s*\)/.test(source) : declared.length === 0;
}

/** Undefined if the compiler has not listed the parameters, or the method may take any number. */
function parameterCount(prototype: object, property: string | symbol, body: AnyFunction) {
  const declared: unknown[] | undefined = Reflect.getOwnMetadata(
    'design:paramtypes',
    prototype,
    property,
  );
  return /\barguments\b|^[^{]*\.\.\./.test(sourceOf(body)) ? undefined : declared?.length;
}

/** Has Nest put the cache in a hidden property of each instance, and returns its reader. */
function injectInto(prototype: object, name: string | undefined): (self: unknown) => CacheManager {
  const property = Symbol.for(`tierkeep:${getCacheToken(name)}`);
  InjectCache(name)(prototype, property);
  return (self) => {
    const cache = (self as Record<symbol, CacheManager> | undefined)?.[property];
    if (cache !== undefined) return cache;
    const message = `This ${prototype.constructor.name} has no cache. Let Nest construct it, and call its cached methods on it after its constructor.`;
    throw new ArgumentError('INVALID_ARGUMENT', message);
  };
}

function reserveName(cache: CacheManager, name: string, body: AnyFunction): void {
  const names = owners.get(cache) ?? new Map<string, AnyFunction>();
  if ((names.get(name) ?? body) !== body) {
    const message = `Two methods are cached under the name ${show(name)}, and would get each other's results. Give one another name.`;
    throw new ArgumentError('INVALID_OPTION', message);
  }
  owners.set(cache, names.set(name, body));
}

/** Nest keeps routes, guards and schedules on the function itself, so they move to the wrapper. */
function replace(descriptor: PropertyDescriptor, body: AnyFunction, wrapper: AnyFunction): void {
  for (const key of Reflect.getOwnMetadataKeys(body)) {
    Reflect.defineMetadata(key, Reflect.getOwnMetadata(key, body), wrapper);
  }
  descriptor.value = resemble(wrapper, body);
}
