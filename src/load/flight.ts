import type { Lease, Leases } from '../consistency/leases.js';
import type { Policy } from '../policy/policy.js';
import type { Background } from '../stack/background.js';
import type { Loss, SharedLoad } from '../stack/in-flight.js';
import { startTimer } from '../support/timers.js';
import type { TagStamp } from '../tier/entry.js';
import { noteCaller } from './nesting.js';
import type { NotStoredReason } from './reasons.js';
import type { Request } from './request.js';
import type { Found, Search } from './search.js';
import { loadTimeout } from './waiter.js';
import { type WaiterParts, Waiters } from './waiters.js';

export interface FlightParts extends WaiterParts {
  readonly leases: Leases | undefined;
  readonly background: Background;
}

/** One lookup and load of a key, which its callers share. The first caller's options govern it. */
export class Flight extends Waiters implements SharedLoad, Search {
  readonly request: Request;
  readonly policy: Policy;
  /** The fresh entry that this flight renews ahead of its expiry, if it is a refresh. */
  readonly renews: Found | undefined;
  readonly loads = true;
  lost: Loss | undefined;
  /** Why it may not store, once `lost` is set. */
  lostReason: NotStoredReason = 'superseded';
  lease: Lease | undefined;
  leaseState: Search['leaseState'];
  /** The shortest `leaseWait` of its callers. */
  leaseWait: number | undefined;
  /** Set once a tier has failed to take its value. */
  missedTier: { readonly error: Error | undefined } | undefined;
  loading = false;
  /** When the load began. */
  loadingSince = 0;
  /** True once it has answered or failed. Whatever it loads after that is discarded. */
  ended = false;
  readonly #parts: FlightParts;
  #reliedTags: Set<string> | undefined;
  /** True from when no tier has a fresh value until the loader has answered. */
  #timed = false;
  #abort: AbortController | undefined;
  #timer: NodeJS.Timeout | undefined;
  #intervals: NodeJS.Timeout[] | undefined;
  #releaseBatch: (() => void) | undefined;
  #joined: (() => void) | undefined;
  /** Resolves the promise that a serverless host was given. */
  #finished: (() => void) | undefined;

  constructor(request: Request, parts: FlightParts, renews?: Found) {
    super(request.key, parts);
    this.request = request;
    this.policy = request.policy;
    this.leaseWait = request.policy.leaseWait;
    this.renews = renews;
    this.#parts = parts;
    this.#releaseBatch = request.collector?.expect();
    if (renews === undefined) return;
    this.sawStale(renews);
    this.leftEarly();
  }

  get forced(): boolean {
    return this.policy.forceRefresh;
  }

  get inBatch(): boolean {
    return this.request.collector !== undefined;
  }

  /** Made on first use, because most loaders never look at it and it is not cheap. */
  get signal(): AbortSignal {
    this.#abort ??= new AbortController();
    return this.#abort.signal;
  }

  join(request: Request): Promise<unknown> {
    const answer = this.#join(request);
    // From here, so that each caller's hooks run in that caller's async context.
    return request.hooks ? (answer as Promise<() => unknown>).then((finish) => finish()) : answer;
  }

  #join(request: Request): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const waiter = this.add(request, resolve, reject);
      if (waiter === undefined) return;
      const { leaseWait, timeout } = request.policy;
      noteCaller(this);
      if (this.#timed && timeout < this.policy.timeout) this.startTimeout(waiter);
      if (this.loading) this.countMiss(waiter);
      if (leaseWait !== undefined && leaseWait < (this.leaseWait ?? Infinity)) {
        this.leaseWait = leaseWait;
        this.#parts.leases?.watchers.wake(this.key);
      }
      this.#joined?.();
    });
  }

  onJoin(joined: () => void): void {
    this.#joined = joined;
  }

  /** From now on, invalidating one of these tags supersedes the flight. */
  relyOn(tags: readonly (string | TagStamp)[]): void {
    this.#reliedTags ??= new Set();
    for (const tag of tags) this.#reliedTags.add(typeof tag === 'string' ? tag : tag[0]);
  }

  dependsOn(tags: ReadonlySet<string>): boolean {
    const named = (tag: string) => tags.has(tag);
    return Boolean(this.policy.tags?.some(named) || [...(this.#reliedTags ?? [])].some(named));
  }

  sawStale(found: Found): void {
    if (this.lost !== undefined) return;
    if (this.previous !== undefined && this.previous.entry.expires > found.entry.expires) return;
    this.previous = found;
    const stamps = found.entry.extras?.tags;
    if (stamps !== undefined) this.relyOn(stamps);
    this.offerStale();
  }

  supersede(loss: Loss, byTag: boolean): void {
    this.lost = loss;
    this.lostReason = byTag ? 'tag-invalidated' : 'superseded';
    // What was deleted or replaced is never served as stale.
    this.previous = undefined;
    if (loss === 'outdated') {
      this.releaseLease(false);
      this.stopIntervals();
    }
    this.#parts.leases?.watchers.wake(this.key);
  }

  /** No tier has a fresh value, so the timeouts start. `onTimeout` is told of the load's own. */
  beginWait(onTimeout: (flight: Flight, error: Error) => void): void {
    const { timeout } = this.policy;
    this.#timed = true;
    for (const waiter of this.all()) {
      if (waiter.request.policy.timeout < timeout) this.startTimeout(waiter);
    }
    if (timeout === Infinity) return;
    this.#timer = startTimer(() => onTimeout(this, loadTimeout(this.key, timeout)), timeout);
  }

  /** Stops `interval` when the flight ends, or can store nothing any more. */
  untilEnd(interval: NodeJS.Timeout): void {
    this.#intervals ??= [];
    this.#intervals.push(interval);
  }

  stopIntervals(): void {
    this.#intervals?.forEach(clearInterval);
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
    if (this.lost === 'outdated') this.releaseLease(false);
    for (const waiter of this.all()) this.countMiss(waiter);
  }

  /** The value is here, so storing it is not held against the timeouts. */
  endLoad(result: { readonly value: unknown }): void {
    this.result = result;
    this.#timed = false;
    if (this.#timer !== undefined) clearTimeout(this.#timer);
    for (const waiter of this.all()) waiter.stopTimeout();
  }

  answerFound(found: Found): void {
    this.#end();
    this.answerAll(found.entry.value, found.entry.expires, found);
  }

  answerLoaded(value: unknown, expires: number): void {
    this.#end();
    this.answerAll(value, expires, undefined);
  }

  fail(error: unknown): void {
    this.#end();
    for (const waiter of this.all()) {
      this.countMiss(waiter);
      waiter.fail(error);
    }
  }

  /** `inVain` says that the next load may well store nothing either. */
  releaseLease(inVain: boolean): void {
    if (this.lease !== undefined) this.#parts.leases?.release(this.lease, inVain);
  }

  abort(reason: unknown): void {
    this.#abort ??= new AbortController();
    this.#abort.abort(reason);
  }

  protected override leftEarly(): void {
    const { background } = this.#parts;
    if (!background.hasHost || this.#finished !== undefined || this.ended) return;
    background.keepAlive(
      new Promise<void>((resolve) => {
        this.#finished = resolve;
      }),
    );
  }

  #end(): void {
    this.ended = true;
    this.releaseBatch();
    if (this.#timer !== undefined) clearTimeout(this.#timer);
    this.stopIntervals();
    this.releaseLease(this.loading);
    this.#finished?.();
  }
}
