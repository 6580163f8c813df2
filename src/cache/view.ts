import type { BatchSource } from '../functions/batch.js';
import { BatchLoader } from '../functions/loader.js';
import { type AnyFunction, memoize } from '../functions/memoize.js';
import type {
  FetchMany,
  Loader,
  LoaderId,
  LoaderOptions,
  Memoized,
  MemoizeOptions,
} from '../functions/options.js';
import type {
  DefaultOptions,
  LoadContext,
  RawEntry,
  SetOptions,
  WrapOptions,
  WriteOptions,
} from '../policy/options.js';
import { DEFAULT_OPTIONS, SET_OPTIONS } from '../policy/policy.js';
import { bindMethods } from '../support/bind-methods.js';
import type { Duration } from '../support/duration.js';
import { ArgumentError } from '../support/errors.js';
import type { NoInference } from '../support/types.js';
import { checkText } from '../support/validate.js';
import { warnOnce } from '../support/warnings.js';
import { type Key, prefixFor } from '../tier/keys.js';
import {
  type CacheEntry,
  expiry,
  get,
  getEntry,
  getMany,
  getSync,
  hasMany,
  listKeys,
} from './reads.js';
import type { Scope } from './scope.js';
import { add, expire, increment, take, touch } from './updates.js';
import { functionScopes, wrap } from './wraps.js';
import {
  clear,
  invalidateTags,
  itemOf,
  itemsOf,
  remove,
  removeByText,
  set,
  setMany,
} from './writes.js';

/** An element of `mset` or `madd`. */
export interface SetItem<T> extends Omit<SetOptions<T>, keyof WriteOptions> {
  key: Key;
  value: T;
}

type OfValue<T> = Duration | ((value: T) => Duration | undefined);

/** The function alone decides the types, and the options follow it. */
type MemoizeOptionsFor<This, Args extends unknown[], Value> = MemoizeOptions<
  NoInference<This>,
  NoInference<Args>,
  NoInference<Value>
>;
type LoaderOptionsFor<Id, Value, Params> = LoaderOptions<
  NoInference<Id>,
  NoInference<Value>,
  NoInference<Params>
>;

/** The reads and writes of a cache, or of a namespace in it. Methods work when destructured. */
export class CacheView {
  readonly #scope: Scope;

  /** @internal Use `createCache` or `namespace`. */
  constructor(scope: Scope) {
    this.#scope = scope;
    // For integrations that add to a default instead of replacing it. The symbol is registered, so
    // that the ESM and CJS builds agree.
    Object.defineProperty(this, Symbol.for('tierkeep.policy'), { value: scope.policy });
    // cache-manager's methods are plain functions, and its users destructure them.
    if (new.target === CacheView) bindMethods(this);
  }

  /** The fresh value, or undefined. A hit in a slower tier is copied to the faster ones. */
  get<T>(key: Key): Promise<T | undefined>;
  get(key: Key, extra?: unknown): Promise<unknown> {
    if (typeof extra === 'function') warnOfExtra('get calls no loader. Use wrap(key, loader)');
    return get(this.#scope, key);
  }

  /** The values in the order of `keys`, with one read per tier. */
  mget<T>(keys: readonly Key[]): Promise<(T | undefined)[]> {
    return getMany(this.#scope, keys) as Promise<(T | undefined)[]>;
  }

  /** The fresh value in a `memoryStore` tier, without waiting. It runs no hooks. */
  getSync<T>(key: Key): T | undefined {
    return getSync(this.#scope, key) as T | undefined;
  }

  /** The fresh value with its time left, tier, tags and metadata. */
  getEntry<T>(key: Key): Promise<CacheEntry<T> | undefined> {
    return getEntry(this.#scope, key) as Promise<CacheEntry<T> | undefined>;
  }

  /** The timestamp at which the value expires. Undefined if it never does, or is not there. */
  ttl(key: Key): Promise<number | undefined>;
  ttl(key: Key, extra?: unknown, list?: unknown): Promise<number | undefined> {
    if (isMeant(key, extra, list)) warnOfExtra('ttl only reads. To set one, use touch(key, ttl)');
    return expiry(this.#scope, key);
  }

  /** Whether `get` would find a value. */
  async has(key: Key): Promise<boolean> {
    return (await hasMany(this.#scope, [key]))[0] === true;
  }

  mhas(keys: readonly Key[]): Promise<boolean[]> {
    return hasMany(this.#scope, keys);
  }

  /** The keys with a fresh value, each once. In `pattern` only `*` is special. */
  keys(pattern = '*'): AsyncGenerator<string> {
    return listKeys(this.#scope, pattern);
  }

  /** Stores the value in every tier, and resolves to it. */
  set<T>(key: Key, value: T, ttlOrOptions?: Duration | SetOptions<T>): Promise<T>;
  set(key: Key, value: unknown, options?: unknown, more?: unknown): Promise<unknown> {
    const scope = this.#scope;
    try {
      const policy = scope.resolveEither(joined(options, more), undefined, 'set', SET_OPTIONS);
      return set(scope, scope.key(key), value, policy);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Stores all the values, or none if one is refused. An element's own options come first. */
  mset<T>(
    list: readonly SetItem<T>[],
    ttlOrOptions?: Duration | SetOptions<T>,
  ): Promise<{ key: string; value: T; ttl?: number }[]>;
  mset(list: unknown, options?: unknown, third?: unknown): Promise<unknown[]> {
    return setMany(this.#scope, list, isIndex(options, third) ? undefined : joined(options, third));
  }

  /** Stores the value only if the key has none, atomically. Rejects if the shared tier fails. */
  add<T>(key: Key, value: T, ttlOrOptions?: Duration | SetOptions<T>): Promise<boolean>;
  async add(key: Key, value: unknown, options?: unknown, more?: unknown): Promise<boolean> {
    const scope = this.#scope;
    const policy = scope.resolveEither(joined(options, more), undefined, 'add', SET_OPTIONS);
    return (await add(scope, [itemOf(scope.key(key), value, policy)], policy, false))[0] === true;
  }

  /** `add` for each element. Each is atomic by itself. */
  madd<T>(list: readonly SetItem<T>[], ttlOrOptions?: Duration | SetOptions<T>): Promise<boolean[]>;
  async madd(list: unknown, options?: unknown, third?: unknown): Promise<boolean[]> {
    const scope = this.#scope;
    const given = isIndex(options, third) ? undefined : joined(options, third);
    const policy = scope.resolveEither(given, undefined, 'madd', SET_OPTIONS);
    return add(scope, itemsOf(scope, list, policy, 'An element of madd'), policy, true);
  }

  /** Reads and deletes atomically, so that one caller gets the value. Rejects if the shared tier fails. */
  async take<T>(key: Key): Promise<T | undefined> {
    return (await take(this.#scope, [this.#scope.key(key)], false))[0] as T | undefined;
  }

  async mtake<T>(keys: readonly Key[]): Promise<(T | undefined)[]> {
    return take(this.#scope, this.#scope.keys(keys), true) as Promise<(T | undefined)[]>;
  }

  /** Gives a fresh value a new TTL, by default the cache's. Resolves to whether there was one. */
  touch(key: Key, ttl?: Duration): Promise<boolean>;
  async touch(key: Key, ttl?: unknown, third?: unknown): Promise<boolean> {
    return touch(this.#scope, this.#scope.key(key), unlessIndex(ttl, third));
  }

  async mtouch(keys: readonly Key[], ttl?: Duration): Promise<boolean[]> {
    return Promise.all(this.#scope.keys(keys).map((key) => touch(this.#scope, key, ttl)));
  }

  /**
   * Adds to a number atomically, and resolves to the sum. A missing key starts at 0 with the TTL
   * given; an existing one keeps its expiry. Rejects if the shared tier fails.
   */
  increment(key: Key, by?: number, ttlOrOptions?: Duration | SetOptions<number>): Promise<number>;
  increment(key: Key, by = 1, options?: unknown, more?: unknown): Promise<number> {
    return increment(this.#scope, key, by, 1, joined(options, more));
  }

  decrement(key: Key, by?: number, ttlOrOptions?: Duration | SetOptions<number>): Promise<number>;
  decrement(key: Key, by = 1, options?: unknown, more?: unknown): Promise<number> {
    return increment(this.#scope, key, by, -1, joined(options, more));
  }

  /** Marks the value stale and keeps it, for `staleWhileRevalidate` and `staleIfError` to serve. */
  expire(key: Key): Promise<boolean>;
  async expire(key: Key, extra?: unknown, list?: unknown): Promise<boolean> {
    const isTime = typeof extra !== 'object' || extra instanceof Date || 'ttl' in Object(extra);
    if (isTime && isMeant(key, extra, list)) {
      throw new ArgumentError(
        'INVALID_ARGUMENT',
        'expire(key) makes a value stale at once, and takes no TTL. To give it a new one, use touch(key, ttl).',
      );
    }
    return expire(this.#scope, this.#scope.key(key));
  }

  /** Deletes the key in every tier. Resolves to true whether or not it was there. */
  del(key: Key): Promise<boolean>;
  del(key: Key, options: WriteOptions | undefined): Promise<boolean>;
  async del(key: Key, options?: unknown, third?: unknown): Promise<boolean> {
    const scope = this.#scope;
    const mode = scope.writeMode(unlessIndex(options, third), 'del');
    return remove(scope, [scope.key(key)], mode, false);
  }

  mdel(keys: readonly Key[]): Promise<boolean>;
  mdel(keys: readonly Key[], options: WriteOptions | undefined): Promise<boolean>;
  async mdel(keys: readonly Key[], options?: unknown, third?: unknown): Promise<boolean> {
    const scope = this.#scope;
    const mode = scope.writeMode(unlessIndex(options, third), 'mdel');
    return remove(scope, scope.keys(keys), mode, true);
  }

  /** Deletes everything in this cache or namespace. */
  async clear(options?: WriteOptions): Promise<boolean> {
    return clear(this.#scope, this.#scope.writeMode(options, 'clear'));
  }

  /** Resolves to how many keys were deleted. Every tier must be able to list its keys. */
  async deleteByPrefix(prefix: string, options?: WriteOptions): Promise<number> {
    const scope = this.#scope;
    return removeByText(scope, prefix, 'prefix', scope.writeMode(options, 'deleteByPrefix'));
  }

  /** Like `deleteByPrefix`, for a pattern such as `user:*:name`. Only `*` is special. */
  async deleteByPattern(pattern: string, options?: WriteOptions): Promise<number> {
    const scope = this.#scope;
    return removeByText(scope, pattern, 'pattern', scope.writeMode(options, 'deleteByPattern'));
  }

  /** Drops every entry that has one of the tags, in any namespace, at a fixed cost per tag. */
  async invalidateTags(tags: readonly string[], options?: WriteOptions): Promise<boolean> {
    return invalidateTags(this.#scope, tags, this.#scope.writeMode(options, 'invalidateTags'));
  }

  /** The cached value, or else the loader's, which is stored. Concurrent callers share one load. */
  wrap<T>(
    key: Key,
    loader: (context: LoadContext) => T | Promise<T>,
    options: WrapOptions<T> & { raw: true },
  ): Promise<RawEntry<T>>;
  wrap<T>(
    key: Key,
    loader: (context: LoadContext) => T | Promise<T>,
    options: WrapOptions<T>,
  ): Promise<T>;
  wrap<T>(
    key: Key,
    loader: () => T | Promise<T>,
    ttl?: OfValue<T>,
    refreshThreshold?: OfValue<T>,
  ): Promise<T>;
  wrap(
    key: Key,
    loader: unknown,
    third?: unknown,
    fourth?: unknown,
    more?: unknown,
  ): Promise<unknown> {
    if (more !== undefined) warnOfLateOptions(more);
    if (!isOptions(fourth)) return wrap(this.#scope, key, loader, third, fourth);
    return wrap(this.#scope, key, loader, joined(third, fourth), undefined);
  }

  /** `fn` with its results cached by its arguments, as `wrap` would cache them. */
  memoize<This, Args extends unknown[], Result>(
    fn: (this: This, ...args: Args) => Result,
    options: MemoizeOptionsFor<This, Args, Awaited<Result>> & { raw: true },
  ): Memoized<This, Args, Awaited<Result>, RawEntry<Awaited<Result>>>;
  memoize<This, Args extends unknown[], Result>(
    fn: (this: This, ...args: Args) => Result,
    options: MemoizeOptionsFor<This, Args, Awaited<Result>>,
  ): Memoized<This, Args, Awaited<Result>>;
  memoize(fn: AnyFunction, options: MemoizeOptions): unknown {
    return memoize(functionScopes(this.#scope), fn, options);
  }

  /** Caches values by id. The misses of one tick become one call of `fetchMany`. */
  loader<Id extends LoaderId | object, Value, Params = void>(
    fetchMany: FetchMany<Id, Value, Params>,
    options: LoaderOptionsFor<Id, Value, Params> & { raw: true },
  ): Loader<Id, Value, Params, RawEntry<Value | undefined>>;
  loader<Id extends LoaderId | object, Value, Params = void>(
    fetchMany: FetchMany<Id, Value, Params>,
    options: LoaderOptionsFor<Id, Value, Params>,
  ): Loader<Id, Value, Params>;
  loader(
    fetchMany: BatchSource['fetchMany'],
    options: LoaderOptions<LoaderId | object, unknown, unknown>,
  ): unknown {
    return new BatchLoader(functionScopes(this.#scope), fetchMany, options);
  }

  /** A view whose keys start with `name:`, with its own defaults and its own `clear()`. */
  namespace(name: string, defaults: DefaultOptions = {}): CacheView {
    const prefix = prefixFor(checkText(name, 'The name of a namespace'));
    return new CacheView(this.#scope.child(prefix, defaults, 'namespace', DEFAULT_OPTIONS));
  }
}

/** Reads `set(key, value, '5m', { tags })`, which only the compiler refuses, as it is meant. */
function joined(ttlOrOptions: unknown, more: unknown): unknown {
  if (more === undefined) return ttlOrOptions;
  if (!isOptions(more)) {
    warnOfLateOptions(more);
    return ttlOrOptions;
  }
  if (isOptions(ttlOrOptions)) return { ...more, ...ttlOrOptions };
  return ttlOrOptions === undefined || ttlOrOptions === null
    ? more
    : { ...more, ttl: ttlOrOptions };
}

function isOptions(value: unknown): value is object {
  return (
    typeof value === 'object' &&
    value !== null &&
    Object.prototype.toString.call(value) === '[object Object]'
  );
}

/** cache-manager ignores the argument too, so the call goes on. */
function warnOfExtra(advice: string): void {
  warnOnce('IGNORED_ARGUMENT', `A second argument was ignored: ${advice}.`);
}

function warnOfLateOptions(extra: unknown): void {
  if (!isOptions(extra) && !(Array.isArray(extra) && typeof extra[0] === 'string')) return;
  const advice = 'Give the TTL, the tags and all other options in one object: { ttl, tags }.';
  warnOnce('IGNORED_ARGUMENT', `A last argument was ignored. ${advice}`);
}

/** `keys.map(cache.del)` passes an index and the array, which cache-manager ignores. */
function isIndex(second: unknown, third: unknown): boolean {
  return typeof second === 'number' && Array.isArray(third) && second < third.length;
}

function unlessIndex(second: unknown, third: unknown): unknown {
  return Array.isArray(third) ? undefined : second;
}

/** The next index that a callback may be given. They count up from 0, which a TTL does not. */
let nextIndex = 0;

/** False for what a callback gets behind its item, as from `Array.from`, a Set's `forEach` or RxJS. */
function isMeant(key: unknown, second: unknown, third: unknown): boolean {
  if (second === undefined || second === key || typeof third === 'object') return false;
  if (second === nextIndex) nextIndex++;
  return !(Number.isInteger(second) && (second as number) >= 0 && (second as number) < nextIndex);
}
