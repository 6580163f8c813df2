import type { Lease, Leases } from '../consistency/leases.js';
import type { Policy } from '../policy/policy.js';
import type { Loss, Owner } from '../stack/in-flight.js';
import { startTimer } from '../support/timers.js';
import { type Entry, keptUntil, type TagStamp } from '../tier/entry.js';
import type { Found, Search } from './reader.js';
import type { LoadObserver, Request } from './request.js';
import { loadTimeout, Waiter } from './waiter.js';

/**
 * One lookup and load of a key, and the callers who wait for it. The first caller's options govern
 * the load. Each caller's own decide whether it takes a stale value, and how long it waits.
 */
export class Flight implements Owner, Search {
  readonly key: string;
  readonly request: Request;
  readonly policy: Policy;
  /** The fresh entry that this flight renews ahead of its expiry, if it is a refresh. */
  readonly renews: Found | undefined;
  readonly claim = this;
  readonly loads = true;
  lost: Loss | undefined;
  lease: Lease | undefined;
  leaseState: Search['leaseState'];
  loading = false;
  /** When the load began. */
  loadingSince = 0;
  /** The entry that the load replaces. */
  previous: Found | undefined;
  /** True once it has answered or failed. Whatever it loads after that is discarded. */
  ended = false;
  readonly #observer: LoadObserver;
  readonly #leases: Leases | undefined;
  readonly #waiters = new Set<Waiter>();
  #reliedTags: string[] | undefined;
  #slow = false;
  #abort: AbortController | undefined;
  #timer: NodeJS.Timeout | undefined;
  #releaseBatch: (() => void) | undefined;
  #joined: (() => void) | undefined;

  constructor(
    request: Request,
    observer: LoadObserver,
    leases: Leases | undefined,
    renews?: Found,
  ) {
    this.key = request.key;
    this.request = request;
    this.policy = request.policy;
    this.renews = renews;
    this.#observer = observer;
    this.#leases = leases;
    this.#releaseBatch = request.collector?.expect();
    if (renews !== undefined) this.sawStale(renews);
  }

  /** Made on first use, because most loaders never look at it and it is not cheap. */
  get signal(): AbortSignal {
    this.#abort ??= new AbortController();
    return this.#abort.signal;
  }

  get background(): boolean {
    return this.#waiters.size === 0;
  }

  join(request: Request): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const waiter = new Waiter(request, resolve, reject);
      const { signal, staleWhileRevalidate } = request.policy;
      if (this.#serveStale(waiter, staleWhileRevalidate)) return;
      this.#waiters.add(waiter);
      if (signal !== undefined) waiter.listen(signal, () => this.#reject(waiter, signal.reason));
      if (this.#slow) this.#startTimers(waiter);
      if (this.loading) this.#countMiss(waiter);
      this.#joined?.();
    });
  }

  onJoin(joined: () => void): void {
    this.#joined = joined;
  }

  relyOn(stamps: readonly TagStamp[]): void {
    this.#reliedTags = [...new Set([...(this.#reliedTags ?? []), ...stamps.map(([tag]) => tag)])];
  }

  dependsOn(tags: ReadonlySet<string>): boolean {
    const named = (tag: string) => tags.has(tag);
    return Boolean(this.policy.tags?.some(named) || this.#reliedTags?.some(named));
  }

  sawStale(found: Found): void {
    if (this.lost !== undefined) return;
    if (this.previous !== undefined && this.previous.entry.expires > found.entry.expires) return;
    this.previous = found;
    const stamps = found.entry.extras?.tags;
    if (stamps !== undefined) this.relyOn(stamps);
    for (const waiter of this.#waiters) {
      this.#serveStale(waiter, waiter.request.policy.staleWhileRevalidate);
    }
  }

  supersede(loss: Loss): void {
    this.lost = loss;
    // What was deleted or replaced is never served as stale.
    this.previous = undefined;
    if (loss === 'outdated') this.#releaseLease();
    this.#leases?.wake(this.key);
  }

  /** No tier has a fresh value, so the timeouts start. `onTimeout` is told of the load's own. */
  beginWait(onTimeout: (error: Error) => void): void {
    this.#slow = true;
    for (const waiter of this.#waiters) this.#startTimers(waiter);
    const { timeout } = this.policy;
    if (timeout === Infinity) return;
    this.#timer = startTimer(() => onTimeout(loadTimeout(this.key, timeout)), timeout);
  }

  /** From now on, the batch that the load would join does not wait for it. */
  releaseBatch(): void {
    this.#releaseBatch?.();
    this.#releaseBatch = undefined;
  }

  beginLoad(): void {
    this.releaseBatch();
    this.loading = true;
    this.loadingSince = Date.now();
    // The lease was on its way when the flight was superseded.
    if (this.lost === 'outdated') this.#releaseLease();
    for (const waiter of this.#waiters) this.#countMiss(waiter);
  }

  /** The value is here, so storing it is not held against the timeouts. */
  endLoad(): void {
    clearTimeout(this.#timer);
    for (const waiter of this.#waiters) waiter.stopTimers();
    this.#slow = false;
  }

  /** Answers those who accept a stale value in place of a failure. */
  serveStaleIfError(): void {
    for (const waiter of this.#waiters)
      this.#serveStale(waiter, waiter.request.policy.staleIfError);
  }

  answerFound({ entry, tier }: Found): void {
    const now = Date.now();
    for (const waiter of this.#end()) {
      this.#observer.hit(this.key, entry, tier, now);
      waiter.answer(entry, true);
    }
  }

  answerLoaded(entry: Entry): void {
    for (const waiter of this.#end()) waiter.answer(entry, false);
  }

  fail(error: unknown): void {
    for (const waiter of this.#end()) {
      this.#countMiss(waiter);
      waiter.fail(error);
    }
  }

  abort(reason: unknown): void {
    this.#abort ??= new AbortController();
    this.#abort.abort(reason);
  }

  #end(): Set<Waiter> {
    this.ended = true;
    this.releaseBatch();
    clearTimeout(this.#timer);
    this.#releaseLease();
    return this.#waiters;
  }

  #releaseLease(): void {
    if (this.lease !== undefined) this.#leases?.release(this.lease);
  }

  #startTimers(waiter: Waiter): void {
    const { softTimeout, timeout, staleIfError } = waiter.request.policy;
    if (softTimeout !== Infinity) {
      waiter.own(startTimer(() => this.#serveStale(waiter, Infinity), softTimeout));
    }
    if (timeout >= this.policy.timeout) return;
    const giveUp = (): void => {
      if (this.#serveStale(waiter, staleIfError)) return;
      this.#reject(waiter, loadTimeout(this.key, timeout));
    };
    waiter.own(startTimer(giveUp, timeout));
  }

  /** Answers with the previous entry if it expired less than `window` ms ago. */
  #serveStale(waiter: Waiter, window: number): boolean {
    if (this.previous === undefined || window === 0 || waiter.request.policy.forceRefresh)
      return false;
    const { entry, tier } = this.previous;
    const now = Date.now();
    if (now >= Math.min(entry.expires + window, keptUntil(entry))) return false;
    this.#waiters.delete(waiter);
    if (waiter.missed) this.#observer.fellBack(this.key, entry, tier);
    else this.#observer.hit(this.key, entry, tier, now);
    waiter.answer(entry, true);
    return true;
  }

  #reject(waiter: Waiter, error: unknown): void {
    this.#waiters.delete(waiter);
    waiter.fail(error);
  }

  #countMiss(waiter: Waiter): void {
    if (waiter.missed) return;
    waiter.missed = true;
    this.#observer.miss(this.key);
  }
}
