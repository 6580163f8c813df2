import type { OriginCall } from '../origin/nesting.js';
import type { LoadContext } from '../policy/options.js';
import type { Policy } from '../policy/policy.js';
import { AbortWatch } from '../support/abort-watch.js';
import { createDeferred, type Deferred } from '../support/deferred.js';
import { LoadError, show } from '../support/errors.js';
import { startTimer } from '../support/timers.js';
import { keptUntil } from '../tier/entry.js';
import type { Core } from './core.js';
import type { Found } from './lookup.js';
import type { MissReason } from './observer.js';

/** A loaded value and its TTL, which hooks may change. */
export interface Loaded {
  value: unknown;
  ttl: number | undefined;
}

/** The user's hooks, bound to one call. */
export interface CallHooks {
  /** Runs the load between its hooks. */
  load(
    run: () => Promise<Loaded>,
    call: Pick<LoadContext, 'signal' | 'background'>,
  ): Promise<Loaded>;
  /** Resolves to what is to be stored, or rejects to refuse it. */
  beforeStore(loaded: Loaded): Promise<Loaded>;
  afterStore(stored: Loaded): Promise<void>;
  /** Resolves to the value that the caller gets for a cached one. */
  afterHit(value: unknown): Promise<unknown>;
}

/** Gathers the loads of many keys into one call of the origin. */
export interface BatchCollector {
  /** A load may be on its way. Call the result, once, when it is about to start or will not soon. */
  expect(): () => void;
}

/** One call of `wrap`. */
export interface Request {
  /** The key in the tiers. */
  readonly key: string;
  /** The key as the loader is to see it. Undefined if the loader takes no argument. */
  readonly name: string | undefined;
  /** With a `collector`, it also gets the call that the origin would have been given. */
  readonly loader: (context: LoadContext, call: OriginCall) => unknown;
  readonly policy: Policy;
  readonly hooks: CallHooks | undefined;
  readonly collector?: BatchCollector | undefined;
}

/** What a request resolves to for a value. `cached` is false for one that has just been loaded. */
export function answerFor(
  { hooks, policy }: Request,
  value: unknown,
  expires: number,
  cached: boolean,
): unknown {
  if (!policy.raw) return cached && hooks ? hooks.afterHit(value) : value;
  const raw = (own: unknown) => ({
    value: own,
    expires: expires === Infinity ? undefined : expires,
  });
  return cached && hooks ? hooks.afterHit(value).then(raw) : raw(value);
}

/** A caller whose options may have it leave before the others, or with an answer of its own. */
interface Waiter extends Deferred<unknown> {
  readonly request: Request;
  /** Whether the call has been counted as a miss. */
  missed: boolean;
  /** True once its `softTimeout` has passed, so that it takes any value that is kept. */
  impatient: boolean;
  softTimer: NodeJS.Timeout | undefined;
  timer: NodeJS.Timeout | undefined;
  onAbort: (() => void) | undefined;
}

const aborts = new AbortWatch<() => void>((aborted) => aborted());
const NOBODY: readonly Waiter[] = [];

/**
 * The callers who wait for one key. Plain callers share the load's own promise. Any other is a waiter, whose own
 * options decide whether it takes a stale value, and how long it waits.
 */
export abstract class Callers {
  readonly core: Core;
  readonly key: string;
  /** The first caller's options, which govern the load. */
  readonly policy: Policy;
  /** The entry that a load would replace. Callers may take it as a stale value. */
  previous: Found | undefined;
  missReason: MissReason = 'absent';
  /** The loader's result, while it is being stored. */
  protected result: Loaded | undefined;
  /** How many callers share the load's promise, and how many of them have been counted as misses. */
  #plain = 0;
  #plainMissed = 0;
  #waiters: Set<Waiter> | undefined;

  constructor(core: Core, { key, policy }: Request) {
    this.core = core;
    this.key = key;
    this.policy = policy;
  }

  /** True while no caller waits. */
  get background(): boolean {
    return this.#plain === 0 && !this.#waiters?.size;
  }

  get isShared(): boolean {
    return this.#plain > 0;
  }

  /** Answers those who accept a stale value in place of a failure. */
  serveStaleIfError(): void {
    for (const waiter of this.#all()) this.#serveStale(waiter, waiter.request.policy.staleIfError);
  }

  /** Called when a caller has begun to wait. */
  protected abstract joined(policy: Policy): void;

  /** Called when a caller has its answer, and the work goes on without it. */
  protected abstract leftEarly(): void;

  /** With `timed` the callers' timeouts are running, and with `missed` it is known to be a miss. */
  protected add(
    request: Request,
    shares: boolean,
    timed: boolean,
    missed: boolean,
  ): Promise<unknown> | undefined {
    const { policy, hooks } = request;
    if (shares && hooks === undefined && this.core.stack.copy === undefined && isPlain(policy)) {
      this.#plain++;
      if (missed) this.#countPlainMisses();
      this.joined(policy);
      return undefined;
    }
    const { promise, resolve, reject } = createDeferred<unknown>();
    const waiter: Waiter = {
      promise,
      resolve,
      reject,
      request,
      missed: false,
      impatient: false,
      softTimer: undefined,
      timer: undefined,
      onAbort: undefined,
    };
    if (!this.#serveStale(waiter, policy.staleWhileRevalidate)) {
      this.#wait(waiter);
      if (timed) this.#startTimeout(waiter);
      if (missed) this.#countMiss(waiter);
      this.joined(policy);
    }
    // From here, so that each caller's hooks run in that caller's async context.
    return hooks ? (promise as Promise<() => unknown>).then((finish) => finish()) : promise;
  }

  /** Offers the previous entry to each caller who takes a stale value without a failure. */
  protected offerStale(): void {
    for (const waiter of this.#all()) {
      const { staleWhileRevalidate } = waiter.request.policy;
      this.#serveStale(waiter, waiter.impatient ? Infinity : staleWhileRevalidate);
    }
  }

  protected startTimeouts(): void {
    for (const waiter of this.#all()) this.#startTimeout(waiter);
  }

  protected stopTimeouts(): void {
    for (const waiter of this.#all()) clearTimeout(waiter.timer);
  }

  /** Counts a miss for each caller who has none yet. */
  protected countMisses(): void {
    this.#countPlainMisses();
    for (const waiter of this.#all()) this.#countMiss(waiter);
  }

  /** Gives every caller the value: the first the very object, and with `clone` the others a copy. */
  protected answerAll(value: unknown, expires: number, found: Found | undefined): void {
    const { observer } = this.core;
    const now = found === undefined ? 0 : Date.now();
    for (let left = this.#plain; found && left > 0; left--) {
      observer.hit(this.key, found.entry, found.tier, now);
    }
    let isFirst = true;
    for (const waiter of this.#all()) {
      if (found !== undefined) observer.hit(this.key, found.entry, found.tier, now);
      answer(waiter, isFirst ? value : this.#copyOf(value), expires, found !== undefined);
      isFirst = false;
    }
  }

  protected rejectAll(error: unknown): void {
    this.countMisses();
    for (const waiter of this.#all()) stop(waiter).reject(error);
  }

  /** A copy, because a waiter may leave while it is gone through. */
  #all(): readonly Waiter[] {
    return this.#waiters === undefined ? NOBODY : [...this.#waiters];
  }

  #wait(waiter: Waiter): void {
    const { signal, softTimeout } = waiter.request.policy;
    this.#waiters = (this.#waiters ?? new Set()).add(waiter);
    if (signal !== undefined) {
      waiter.onAbort = () => this.#reject(waiter, signal.reason);
      aborts.add(signal, waiter.onAbort);
    }
    if (softTimeout === Infinity) return;
    waiter.softTimer = startTimer(() => {
      waiter.impatient = true;
      // If only the store is slow, the caller gets the new value rather than the old.
      const mayLeave = this.previous !== undefined && !waiter.request.policy.forceRefresh;
      if (!(mayLeave && this.#serveResult(waiter))) this.#serveStale(waiter, Infinity);
    }, softTimeout);
  }

  /** Starts a caller's own `timeout`, if that is shorter than the load's. */
  #startTimeout(waiter: Waiter): void {
    const { timeout, staleIfError } = waiter.request.policy;
    if (timeout >= this.policy.timeout) return;
    waiter.timer = startTimer(() => {
      if (this.#serveResult(waiter) || this.#serveStale(waiter, staleIfError)) return;
      this.#reject(waiter, loadTimeout(this.key, timeout));
    }, timeout);
  }

  #countPlainMisses(): void {
    while (this.#plainMissed < this.#plain) {
      this.#plainMissed++;
      this.core.observer.miss(this.key, this.missReason);
    }
  }

  #countMiss(waiter: Waiter): void {
    if (waiter.missed) return;
    waiter.missed = true;
    this.core.observer.miss(this.key, this.missReason);
  }

  /** Answers with the previous entry if it expired less than `window` ms ago. */
  #serveStale(waiter: Waiter, window: number): boolean {
    if (this.previous === undefined || window === 0 || waiter.request.policy.forceRefresh) {
      return false;
    }
    const { entry, tier } = this.previous;
    const now = Date.now();
    if (now >= Math.min(entry.expires + window, keptUntil(entry))) return false;
    this.#remove(waiter);
    if (waiter.missed) this.core.observer.fellBack(this.key, entry, tier);
    else this.core.observer.hit(this.key, entry, tier, now);
    answer(waiter, this.#copyOf(entry.value), entry.expires, true);
    return true;
  }

  #serveResult(waiter: Waiter): boolean {
    if (this.result === undefined) return false;
    this.#remove(waiter);
    answer(waiter, this.#copyOf(this.result.value), Date.now(), false);
    return true;
  }

  #reject(waiter: Waiter, error: unknown): void {
    this.#remove(waiter);
    stop(waiter).reject(error);
  }

  #remove(waiter: Waiter): void {
    this.#waiters?.delete(waiter);
    this.leftEarly();
  }

  #copyOf(value: unknown): unknown {
    const { copy } = this.core.stack;
    try {
      return copy === undefined ? value : copy(value);
    } catch {
      // The store has refused such a value too, and has said so.
      return value;
    }
  }
}

function isPlain(policy: Policy): boolean {
  const { signal, raw, timeout, softTimeout, staleWhileRevalidate, staleIfError } = policy;
  const waitsToTheEnd = signal === undefined && timeout === Infinity && softTimeout === Infinity;
  return waitsToTheEnd && !raw && staleWhileRevalidate === 0 && staleIfError === 0;
}

function answer(waiter: Waiter, value: unknown, expires: number, cached: boolean): void {
  const { request, resolve } = stop(waiter);
  // With hooks, `add` expects a function that runs them.
  if (request.hooks) resolve(() => answerFor(request, value, expires, cached));
  else resolve(answerFor(request, value, expires, cached));
}

function stop(waiter: Waiter): Waiter {
  const { signal } = waiter.request.policy;
  clearTimeout(waiter.timer);
  clearTimeout(waiter.softTimer);
  if (signal && waiter.onAbort) aborts.delete(signal, waiter.onAbort);
  return waiter;
}

export function loadTimeout(key: string, limit: number, option = 'timeout'): LoadError {
  return new LoadError(
    'LOAD_TIMEOUT',
    `Loading ${show(key)} took more than ${limit} ms. Speed up the loader, or raise ${option}.`,
  );
}
