import { argumentKey } from '../../support/argument-key.js';
import { type Duration, parseTtl } from '../../support/duration.js';
import { ignore, ValueError } from '../../support/errors.js';
import {
  checkFunction,
  checkOptions,
  checkSyncFunction,
  checkText,
  invalidArgument,
} from '../../support/validate.js';
import { createEntry, keptUntil } from '../../tier/entry.js';
import { type Key, prefixFor, toKey } from '../../tier/keys.js';
import { type KeyPattern, parsePattern, prefixPattern } from '../../tier/pattern.js';
import { MemoryEngine } from './engine.js';
import { type MemoryStoreOptions, OPTION_NAMES, toSettings } from './options.js';

/** V8 hashes a longer string by its length alone, which would make lookups slow. */
const MAX_KEY_LENGTH = 16_383;
const CALLBACKS = ['onSet', 'onEvict', 'onExpire', 'onError'] as const;

export interface MemoryCacheOptions<T = unknown> extends MemoryStoreOptions {
  /** Called after a value is stored. Default: none. */
  readonly onSet?: ((key: string, value: T) => unknown) | undefined;
  /** Called after a live entry is dropped to make room. Default: none. */
  readonly onEvict?: ((key: string, value: T) => unknown) | undefined;
  /** Called after an expired entry is dropped. Default: none. */
  readonly onExpire?: ((key: string, value: T) => unknown) | undefined;
  /** Gets what another callback threw or rejected with. Default: it is ignored. */
  readonly onError?: ((error: unknown) => unknown) | undefined;
}

export interface MemorySetOptions {
  /** The entry's lifetime. `0` means no expiry. Default: the cache's `ttl`. */
  readonly ttl?: Duration | undefined;
  /** Kept beside the value, for `getEntry`. Default: none. */
  readonly metadata?: unknown;
}

export interface MemoryEntry<T> {
  readonly value: T;
  /** The milliseconds that the entry has left, or `Infinity`. */
  readonly ttl: number;
  readonly metadata: unknown;
}

export interface MemoryMemoizeOptions<Args extends unknown[]> {
  /** Starts the function's keys. Default: a name that no other function of this cache has. */
  readonly name?: string | undefined;
  /** Returns what identifies a call. Default: all the arguments. */
  readonly key?: ((...args: Args) => unknown) | undefined;
  /** The lifetime of each result. Default: the cache's `ttl`. */
  readonly ttl?: Duration | undefined;
}

export interface MemoryMemoized<This, Args extends unknown[], Result> {
  (this: This, ...args: Args): Result;
  /** Forgets the result for these arguments. Returns whether there was one. */
  invalidate(...args: Args): boolean;
  /** Forgets every result of this function. Returns how many there were. */
  clear(): number;
}

/** The memory store's engine as a synchronous cache, for code that cannot await. */
export class MemoryCache<T = unknown> {
  readonly #engine: MemoryEngine;
  readonly #options: MemoryCacheOptions<T>;
  #unnamed = 0;

  constructor(options: MemoryCacheOptions<T> = {}) {
    checkOptions(options, [...OPTION_NAMES, ...CALLBACKS], 'MemoryCache');
    for (const name of CALLBACKS) checkFunction(options[name] ?? ignore, name);
    this.#options = { ...options };
    this.#engine = new MemoryEngine(toSettings(options));
    const { onEvict, onExpire } = options;
    if (onEvict === undefined && onExpire === undefined) return;
    this.#engine.watch({
      onDrop: (key, { value }, reason) =>
        this.#notify(reason === 'evict' ? onEvict : onExpire, key, value as T),
    });
  }

  /** The number of entries that have not expired. Reading it frees those that have. */
  get size(): number {
    this.#engine.dropExpired();
    return this.#engine.size;
  }

  /** The estimated bytes of those entries. */
  get bytes(): number {
    this.#engine.dropExpired();
    return this.#engine.bytes;
  }

  get(key: Key): T | undefined {
    return this.#engine.get(checkKey(key), Date.now())?.value as T | undefined;
  }

  getEntry(key: Key): MemoryEntry<T> | undefined {
    const now = Date.now();
    const entry = this.#engine.get(checkKey(key), now);
    if (entry === undefined) return undefined;
    const { value, extras } = entry;
    return { value: value as T, ttl: keptUntil(entry) - now, metadata: extras?.metadata };
  }

  /** True for a stored `undefined` too. It does not count as a use. */
  has(key: Key): boolean {
    return this.#engine.peek(checkKey(key), Date.now()) !== undefined;
  }

  /** Returns false if the entry is too large to keep. The key's old value goes either way. */
  set(key: Key, value: T, options?: Duration | MemorySetOptions): boolean {
    const text = checkKey(key);
    if (typeof options !== 'object') return this.#store(text, value, this.#lifetime(options));
    checkOptions(options, ['ttl', 'metadata'], 'MemoryCache.set');
    return this.#store(text, value, this.#lifetime(options.ttl), options.metadata);
  }

  /** Returns whether the key had a live entry. */
  delete(key: Key): boolean {
    const had = this.has(key);
    this.#engine.delete(String(key));
    return had;
  }

  /** Returns how many entries it deleted. It looks at every key before it returns. */
  deleteByPrefix(prefix: string): number {
    return this.#deleteAll(prefixPattern(checkString(prefix, 'The prefix')));
  }

  /** Like `deleteByPrefix`, for a pattern in which only `*` is special. */
  deleteByPattern(pattern: string): number {
    return this.#deleteAll(parsePattern(checkString(pattern, 'The pattern')));
  }

  clear(): void {
    this.#engine.clear();
  }

  /** The live keys that match `pattern`, in no set order. */
  keys(pattern = '*'): string[] {
    return [...this.#engine.keySlices(parsePattern(checkString(pattern, 'The pattern')))].flat();
  }

  /** Caches the results of a synchronous function, `undefined` too. A throw is not cached. */
  memoize<This, Args extends unknown[], Result extends T>(
    fn: (this: This, ...args: Args) => Result,
    options: MemoryMemoizeOptions<Args> = {},
  ): MemoryMemoized<This, Args, Result> {
    if (typeof fn !== 'function') throw invalidArgument('What memoize wraps', fn, 'a function');
    checkOptions(options, ['name', 'key', 'ttl'], 'MemoryCache.memoize');
    const { name, key: identify } = options;
    checkSyncFunction(identify ?? ignore, 'key');
    // `prefixFor` escapes every percent sign, so no name can give the prefix of an unnamed function.
    const prefix =
      name === undefined ? `%fn${++this.#unnamed}:` : prefixFor(checkText(name, 'name'));
    const ttl = this.#lifetime(options.ttl);
    const keyFor = (args: Args): string =>
      prefix + argumentKey(identify ? [identify(...args)] : args);
    checkKey(prefix);
    const cache = this;

    function memoized(this: This, ...args: Args): Result {
      const key = keyFor(args);
      const entry = cache.#engine.get(key, Date.now());
      if (entry !== undefined) return entry.value as Result;
      const result = fn.apply(this, args);
      if (result instanceof Promise) {
        // Kept, a rejection would be served as if it were a result.
        result.catch(ignore);
        throw new ValueError(
          'UNSTORABLE_VALUE',
          'The function returned a promise. Use the memoize of createCache() for an async function.',
        );
      }
      cache.#store(key, result, ttl);
      return result;
    }

    return Object.assign(memoized, {
      invalidate: (...args: Args) => this.delete(keyFor(args)),
      clear: () => this.deleteByPrefix(prefix),
    });
  }

  #lifetime(ttl: Duration | undefined): number {
    return ttl === undefined ? this.#engine.settings.ttl : parseTtl(ttl, 'ttl');
  }

  #store(key: string, value: T, ttl: number, metadata?: unknown): boolean {
    const expires = Date.now() + ttl;
    const extras = metadata === undefined ? undefined : { metadata };
    const kept = this.#engine.set(key, createEntry(value, expires, expires, extras));
    if (kept) this.#notify(this.#options.onSet, key, value);
    return kept;
  }

  #deleteAll(pattern: KeyPattern): number {
    let count = 0;
    for (const keys of this.#engine.keySlices(pattern)) {
      for (const key of keys) this.#engine.delete(key);
      count += keys.length;
    }
    return count;
  }

  #notify(callback: MemoryCacheOptions<T>['onSet'], key: string, value: T): void {
    if (callback === undefined) return;
    const report = (error: unknown): void =>
      callSafely(() => this.#options.onError?.(error), ignore);
    callSafely(() => callback(key, value), report);
  }
}

/** A callback must not break the call that it interrupts, nor crash the process from a sweep. */
function callSafely(callback: () => unknown, onFault: (error: unknown) => void): void {
  try {
    const result = callback();
    if (result instanceof Promise) result.catch(onFault);
  } catch (error) {
    onFault(error);
  }
}

function checkKey(key: Key): string {
  return toKey(key, '', MAX_KEY_LENGTH);
}

function checkString(text: string, name: string): string {
  if (typeof text === 'string') return text;
  throw invalidArgument(name, text, 'a string');
}
