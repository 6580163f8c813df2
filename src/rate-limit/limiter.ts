import { AsyncResource } from 'node:async_hooks';
import { type Duration, parseDuration } from '../support/duration.js';
import { Emitter, type Listener } from '../support/emitter.js';
import { show, TierError, toError } from '../support/errors.js';
import {
  checkCount,
  checkOptions,
  checkSyncFunction,
  invalidArgument,
  invalidOption,
} from '../support/validate.js';
import { type LimiterStorage, openStorage } from './backends/open.js';
import { RateLimitError } from './errors.js';
import { checkKey } from './keys.js';
import { type Plan, publicRules } from './plan.js';
import { type Action, type CallOptions, createRequest, type Request } from './request.js';
import { ResilientBackend } from './resilient-backend.js';
import { type Settings, toSettings } from './settings.js';
import { parseSpan } from './span.js';
import type {
  AcquireOptions,
  LimitedFunctionOptions,
  PeekOptions,
  RateLimiterEvents,
  RateLimiterOptions,
  RateLimiterStats,
  RateLimitResult,
  RateLimitRule,
  RateLimitStatus,
  RefundOptions,
  SpendOptions,
} from './types.js';
import { WaitQueue } from './wait-queue.js';

type Key = string | number;
type EventName = keyof RateLimiterEvents;

const PEEK_OPTIONS = ['cost', 'priority', 'detailed'];
const CONSUME_OPTIONS = [...PEEK_OPTIONS, 'blockDuration'];
const REFUND_OPTIONS = ['cost', 'priority', 'of'];
const ACQUIRE_OPTIONS = ['cost', 'priority', 'maxWait', 'signal'];
/** How often waiters look for permits that another process gave back. */
const STORE_POLL = 1000;

/** Counts permits per key, in memory or in a store that processes share. */
export class RateLimiter {
  readonly name: string;
  /** The rules of every key that has no override. */
  readonly rules: readonly RateLimitRule[];
  /** True on `redisStore` and `sqliteStore`. Otherwise the limit is exact in one process only. */
  readonly exactAcrossProcesses: boolean;
  /** True if the limit is split between users and background work. */
  readonly adaptive: boolean;
  readonly #settings: Settings;
  readonly #storage: LimiterStorage;
  readonly #backend: ResilientBackend | undefined;
  readonly #queue: WaitQueue;
  readonly #events: Emitter<RateLimiterEvents>;
  readonly #onDecision = (request: Request, result: RateLimitResult) =>
    this.#count(request, result);
  #allowed = 0;
  #refused = 0;
  #closing: Promise<void> | undefined;

  constructor(options: RateLimiterOptions) {
    const settings = toSettings(options);
    const report = (error: unknown): void => this.#events.emit('error', toError(error));
    this.#settings = settings;
    this.#events = new Emitter<RateLimiterEvents>(['allowed', 'refused', 'error'], report);
    this.#storage = openStorage(options.store, settings, report);
    const { backend, table } = this.#storage;
    this.#backend = backend && new ResilientBackend(backend, settings, table, report);
    this.#queue = new WaitQueue({
      capacity: settings.maxQueue,
      longestSleep: options.store === undefined ? Infinity : STORE_POLL,
      execute: (request) => this.#execute(request),
    });
    this.name = settings.name;
    this.rules = publicRules(settings.plan);
    this.adaptive = settings.plan.adaptive !== undefined;
    this.exactAcrossProcesses = backend?.exact ?? false;
  }

  /** Spends permits if every rule has them. A refusal is a result, not an error. */
  consume(key: Key, options?: SpendOptions): Promise<RateLimitResult> {
    // Not `async`, which would build a frame to suspend even when the answer is at hand.
    try {
      const request = this.#request('consume', key, options);
      if (this.#backend === undefined) {
        return Promise.resolve(this.#count(request, this.#storage.table.decide(request)));
      }
      if (!this.#hasListeners()) return this.#backend.execute(request, this.#onDecision);
      // Listeners are to run in their caller's async context, and not in that of the batch.
      return this.#backend.execute(request).then((result) => this.#count(request, result));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** `consume` without the promise, for a limiter in memory. */
  consumeSync(key: Key, options?: SpendOptions): RateLimitResult {
    if (this.#backend !== undefined) {
      const message = 'consumeSync needs a limiter in memory. On this store, await consume().';
      throw new TierError('TIER_UNSUPPORTED', message);
    }
    const request = this.#request('consume', key, options);
    return this.#count(request, this.#storage.table.decide(request));
  }

  /** Whether `consume` would be allowed now, and what is left. It spends nothing. */
  async peek(key: Key, options?: PeekOptions): Promise<RateLimitStatus> {
    return this.#execute(this.#request('peek', key, options, PEEK_OPTIONS));
  }

  /** Waits in line for permits and spends them, or rejects with a `RateLimitError`. */
  async acquire(key: Key, options: AcquireOptions = {}): Promise<RateLimitResult> {
    const request = this.#request('consume', key, options, ACQUIRE_OPTIONS);
    const maxWait = checkWait(options);
    options.signal?.throwIfAborted();
    const report = this.#hasListeners() ? AsyncResource.bind(this.#onDecision) : this.#onDecision;
    return this.#queue.join(request, maxWait, options.signal, report);
  }

  /** Returns `fn` with an `acquire` before each call. */
  wrap<This, Args extends unknown[], Result>(
    fn: (this: This, ...args: Args) => Result,
    options: LimitedFunctionOptions<Args> = {},
  ): (this: This, ...args: Args) => Promise<Awaited<Result>> {
    if (typeof fn !== 'function') throw invalidArgument('The function to wrap', fn, 'a function');
    checkOptions(options, [...ACQUIRE_OPTIONS, 'key'], 'limiter.wrap');
    const { key = 'default', ...rest } = options;
    if (typeof key === 'function') checkSyncFunction(key, 'key');
    else checkKey(key);
    checkCount(rest.cost ?? 1, 'cost', 0);
    checkWait(rest);
    const limiter = this;
    return async function (...args): Promise<Awaited<Result>> {
      await limiter.acquire(typeof key === 'function' ? key(...args) : key, rest);
      return await fn.apply(this, args);
    };
  }

  /** Gives back permits, never more than are spent. Resolves to false if the store failed. */
  async refund(key: Key, options?: RefundOptions): Promise<boolean> {
    return this.#change(this.#request('refund', key, options, REFUND_OPTIONS));
  }

  /** Refuses the key for `duration` at least. Resolves to false if the store failed. */
  async block(key: Key, duration: Duration): Promise<boolean> {
    const amount = parseSpan(duration, 'The duration of a block');
    return this.#change({ ...this.#request('block', key), amount });
  }

  /** Forgets the key, and any block on it. Resolves to false if the store failed. */
  async reset(key: Key): Promise<boolean> {
    return this.#change(this.#request('reset', key));
  }

  /** The rules of one key, after `overrides`. */
  rulesFor(key: Key): readonly RateLimitRule[] {
    const plan = this.#planOf(checkKey(key));
    return plan === this.#settings.plan ? this.rules : publicRules(plan);
  }

  stats(): RateLimiterStats {
    const nodes = this.#backend?.nodes() ?? [];
    return {
      allowed: this.#allowed,
      refused: this.#refused,
      storeErrors: this.#backend?.storeErrors ?? 0,
      storeAvailable: this.#backend?.available ?? true,
      ...(nodes.length > 0 && { nodes }),
      waiting: this.#queue.waiting,
      keys: this.#storage.table.size,
      evictions: this.#storage.table.evictions,
    };
  }

  on<Name extends EventName>(name: Name, listener: Listener<RateLimiterEvents[Name]>): this {
    this.#events.on(name, listener);
    return this;
  }

  once<Name extends EventName>(name: Name, listener: Listener<RateLimiterEvents[Name]>): this {
    this.#events.once(name, listener);
    return this;
  }

  off<Name extends EventName>(name: Name, listener: Listener<RateLimiterEvents[Name]>): this {
    this.#events.off(name, listener);
    return this;
  }

  /**
   * Rejects waiters and later calls, lets calls under way finish, and lets go of the store. The
   * store closes once no cache or limiter holds it.
   */
  disconnect(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  async #close(): Promise<void> {
    this.#queue.rejectAll(() => this.#closedError());
    await this.#backend?.stop();
    await this.#storage.close(this.#backend?.failing ?? false);
  }

  #request(action: Action, key: Key, options?: CallOptions, known = CONSUME_OPTIONS): Request {
    if (this.#closing !== undefined) throw this.#closedError();
    if (options !== undefined) checkOptions(options, known, 'A rate limiter call');
    const text = checkKey(key);
    return createRequest(action, text, this.#planOf(text), options);
  }

  #planOf(key: string): Plan {
    return this.#settings.planner?.(key) ?? this.#settings.plan;
  }

  #execute(request: Request): RateLimitStatus | Promise<RateLimitStatus> {
    return this.#backend ? this.#backend.execute(request) : this.#storage.table.decide(request);
  }

  async #change(request: Request): Promise<boolean> {
    const { degraded } = await this.#execute(request);
    this.#queue.wake(request.id);
    return !degraded;
  }

  #hasListeners(): boolean {
    return this.#events.heard.allowed || this.#events.heard.refused;
  }

  #count(request: Request, result: RateLimitResult): RateLimitResult {
    const { heard } = this.#events;
    if (result.allowed) this.#allowed++;
    else this.#refused++;
    if (result.allowed ? heard.allowed : heard.refused) {
      const { key, amount: cost, priority } = request;
      this.#events.emit(result.allowed ? 'allowed' : 'refused', { ...result, key, cost, priority });
    }
    return result;
  }

  #closedError(): RateLimitError {
    const message = `The rate limiter ${show(this.name)} is disconnected. Create a new one.`;
    return new RateLimitError('LIMITER_CLOSED', message);
  }
}

/** Checks the options that are about waiting, and returns the longest wait. */
function checkWait({ maxWait = Infinity, signal }: AcquireOptions): number {
  if (signal !== undefined && !(signal instanceof AbortSignal)) {
    throw invalidOption('signal', signal, 'an AbortSignal');
  }
  return parseDuration(maxWait, 'maxWait');
}

/** Makes a rate limiter. Without a `store` it counts in this process's memory. */
export function createRateLimiter(options: RateLimiterOptions): RateLimiter {
  return new RateLimiter(options);
}
