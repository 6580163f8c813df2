import { noteCaller, type OriginCall } from '../origin/nesting.js';
import { loadLifeOf } from '../policy/draft.js';
import type { LoadContext } from '../policy/options.js';
import { type Policy, parseTags } from '../policy/policy.js';
import { type Duration, parseDuration } from '../support/duration.js';
import { ignore, TierError } from '../support/errors.js';
import { startTimer, unref } from '../support/timers.js';
import { keptUntil, type TagStamp } from '../tier/entry.js';
import { TAG_PREFIX } from '../tier/keys.js';
import type { ReadResult } from '../tier/operations.js';
import { Callers, type Loaded, loadTimeout, type Request } from './callers.js';
import type { Core } from './core.js';
import type { KeyState, Loss, SharedLoad } from './keys.js';
import type { Lease } from './leases.js';
import type { Found, Search } from './lookup.js';
import type { NotStoredReason } from './observer.js';

/** The state of one lookup and load of a key, which its callers share. load.ts has the steps. */
export class Flight extends Callers implements SharedLoad, Search, OriginCall {
  readonly request: Request;
  /** Its key's record, while callers may join it. */
  state: KeyState | undefined;
  /** The fresh entry that this flight renews ahead of its expiry, if it is a refresh. */
  readonly renews: Found | undefined;
  readonly loads = true;
  firstTierHad: ReadResult | null = null;
  lost: Loss | undefined;
  /** Why it may not store, once `lost` is set. */
  lostReason: NotStoredReason = 'superseded';
  lease: Lease | undefined;
  leaseAnswer: Search['leaseAnswer'];
  /** The shortest `leaseWait` of its callers. */
  leaseWait: number | undefined;
  loading = false;
  /** Its policy, with what the loader has decided through its context. */
  decided: Policy;
  skipped = false;
  /** The stamps of the tags that the loader has added. */
  addedStamps: Promise<TagStamp[]> | undefined;
  /** That of its `load`, once that has been called. */
  promise: Promise<unknown> | undefined;
  /** True once it has answered or failed. Whatever it loads after that is discarded. */
  ended = false;
  /** Since when it has waited for the user's code, if it does. */
  #busySince: number | undefined;
  /** Whether the timeouts are running. */
  #timed = false;
  #timer: NodeJS.Timeout | undefined;
  #ageTimer: NodeJS.Timeout | undefined;
  #tokenRenewals: NodeJS.Timeout[] | undefined;
  /** The keys of the tokens of the tags that it depends on. */
  #tagKeys: Set<string> | undefined;
  #abort: AbortController | undefined;
  #releaseBatch: (() => void) | undefined;
  #onJoin: (() => void) | undefined;
  /** Resolves the promise that a serverless host was given. */
  #finished: (() => void) | undefined;

  /** The key must have no flight. */
  constructor(core: Core, request: Request, renews?: Found) {
    super(core, request);
    const { policy, collector } = request;
    this.request = request;
    this.renews = renews;
    this.decided = policy;
    this.leaseWait = policy.leaseWait;
    this.open();
    this.#releaseBatch = collector?.expect();
    if (policy.tags !== undefined) this.dependOn(policy.tags);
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

  /** True once the user's code has kept it waiting for `maxLoadAge`. */
  get isTooOld(): boolean {
    return this.#busySince !== undefined && Date.now() - this.#busySince >= this.policy.maxLoadAge;
  }

  /** Made on first use, because most loaders never look at it and it is not cheap. */
  get signal(): AbortSignal {
    this.#abort ??= new AbortController();
    return this.#abort.signal;
  }

  /** Returns the caller's own promise, or nothing for a plain caller who `mayShare` the flight's. */
  join(request: Request, mayShare: boolean): Promise<unknown> | undefined {
    // A flight that can time out has to answer while its `load` still waits.
    const shares = mayShare && this.policy.timeout === Infinity;
    return this.add(request, shares, this.#timed, this.loading);
  }

  onJoin(joined: () => void): void {
    this.#onJoin = joined;
  }

  /** Enters the records, where callers find it and writes supersede it. The key must have no flight. */
  open(): void {
    this.lost = undefined;
    this.state = this.core.keys.pin(this.key);
    this.state.flight = this;
    if (this.#tagKeys !== undefined) for (const key of this.#tagKeys) this.#enterTag(key);
  }

  /** Leaves the records. It still answers those who have joined it. */
  close(): void {
    const { core, state } = this;
    if (state === undefined) return;
    this.state = state.flight = undefined;
    core.keys.unpin(state);
    if (this.#tagKeys === undefined) return;
    for (const key of this.#tagKeys) {
      const ofTag = core.keys.get(key) as KeyState;
      ofTag.dependents?.delete(this);
      core.keys.unpin(ofTag);
    }
  }

  /** From now on, invalidating one of these tags supersedes the flight. */
  dependOn(tags: readonly (string | TagStamp)[]): void {
    this.#tagKeys ??= new Set();
    for (const tag of tags) {
      const key = TAG_PREFIX + (typeof tag === 'string' ? tag : tag[0]);
      if (this.state !== undefined && !this.#tagKeys.has(key)) this.#enterTag(key);
      this.#tagKeys.add(key);
    }
  }

  /** The tags' tokens. They last through the load, and no longer unless its value is stored. */
  async stampTags(names: readonly string[]): Promise<TagStamp[]> {
    const { stack, tags } = this.core;
    const { policy } = this;
    const life = loadLifeOf(policy);
    // A full server that evicts what expires first would take a short-lived token from under the load.
    const isAtRisk = typeof policy.ttl === 'number' && stack.shared?.driver.evictsByTtl?.();
    const entryLife = isAtRisk ? stack.longestLife(policy.ttl, policy) : 0;
    const stamps = await tags.stamp(names, Math.max(life, entryLife));
    if (stack.shared !== undefined && !this.ended && this.lost !== 'outdated') {
      const renew = () => void tags.confirm(stamps, life);
      this.#tokenRenewals = [...(this.#tokenRenewals ?? []), unref(setInterval(renew, life / 2))];
    }
    return stamps;
  }

  sawStale(found: Found): void {
    if (this.lost !== undefined) return;
    if (this.previous !== undefined && this.previous.entry.expires > found.entry.expires) return;
    const stamps = found.entry.extras?.tags;
    if (stamps !== undefined) this.dependOn(stamps);
    this.previous = found;
    this.offerStale();
  }

  supersede(loss: Loss, byTag: boolean): void {
    this.close();
    this.lost = loss;
    this.lostReason = byTag ? 'tag-invalidated' : 'superseded';
    // What was deleted or replaced is never served as stale.
    this.previous = undefined;
    clearTimeout(this.#ageTimer);
    this.#ageTimer = undefined;
    this.#limitAge();
    if (loss === 'outdated') {
      this.releaseLease(false);
      this.#tokenRenewals?.forEach(clearInterval);
    }
    this.core.keys.wake(this.key);
  }

  /** The timeouts count the user's code and the wait for another's load, but not the stores. */
  startClock(): void {
    const { timeout } = this.policy;
    if (this.#timed || this.ended) return;
    this.#timed = true;
    this.startTimeouts();
    if (timeout === Infinity) return;
    this.#timer = startTimer(() => this.#timeOut(loadTimeout(this.key, timeout)), timeout);
  }

  /** Waits for the user's `validate`, under the same limits as for the loader. */
  async awaitUser<T>(work: Promise<T>): Promise<T> {
    const wasTimed = this.#timed;
    this.#becomeBusy();
    this.startClock();
    try {
      return await work;
    } finally {
      this.#busySince = undefined;
      if (!wasTimed) this.#stopClock();
    }
  }

  /** Waits for a hook of the store step. The value is here, so past a timeout the callers get it. */
  awaitHook<T>(work: Promise<T>): Promise<T> {
    const { timeout } = this.policy;
    this.#timed = true;
    this.startTimeouts();
    const bounded = new Promise<T>((resolve, reject) => {
      work.then(resolve, reject);
      if (timeout === Infinity || this.ended) return;
      this.#timer = startTimer(() => reject(loadTimeout(this.key, timeout)), timeout);
    });
    return bounded.finally(() => this.#stopClock());
  }

  /** From now on, the batch that the load would join does not wait for it. */
  releaseBatch(): void {
    this.#releaseBatch?.();
    this.#releaseBatch = undefined;
  }

  /** `inVain` says that the next load may well store nothing either. */
  releaseLease(inVain: boolean): void {
    if (this.lease !== undefined) this.core.leases?.release(this.lease, inVain);
  }

  beginLoad(): void {
    this.releaseBatch();
    this.loading = true;
    this.#becomeBusy();
    // The lease was on its way when the flight was superseded.
    if (this.lost === 'outdated') this.releaseLease(false);
    this.countMisses();
  }

  endLoad(result: Loaded): void {
    this.result = result;
    this.#stopClock();
  }

  /** `found` is the entry that has the value, unless the value was loaded. */
  answer(value: unknown, expires: number, found?: Found): void {
    if (this.ended) return;
    this.leave();
    this.answerAll(value, expires, found);
  }

  /** Ends a load that has failed. Callers who accept a stale value get that. */
  fail(error: unknown): void {
    if (this.ended) return;
    const { backoff, observer } = this.core;
    const { key, background, renews } = this;
    const previous = this.previous ?? renews;
    this.close();
    if (this.previous !== undefined) backoff.failed(key, this.previous.entry.expires);
    this.serveStaleIfError();
    const unheard = this.background;
    this.leave();
    this.rejectAll(error);
    if (previous && (background || renews)) observer.refreshed(key, previous.entry.value, error);
    if (unheard) observer.loadError(key, error);
  }

  /** The cache is disconnecting. A load that no caller waits for is stopped. */
  shutDown(): void {
    this.lostReason = 'closed';
    this.#tokenRenewals?.forEach(clearInterval);
    if (!this.background) return;
    const error = new TierError('TIER_CLOSED', 'The load was stopped: disconnect() was called.');
    this.core.keys.supersede(this.key, 'outdated');
    this.leave();
    if (this.loading) this.core.observer.notStored(this.key, 'closed');
    this.#abortWith(error);
  }

  /** Lets go of all that it holds. It may be called again, for a lease that is granted after that. */
  leave(): void {
    this.releaseBatch();
    this.releaseLease(this.loading);
    if (this.ended) return;
    this.ended = true;
    // No write reaches it from here on, so it must not store what it is still reading.
    this.lost = 'outdated';
    this.close();
    if (this.#timer !== undefined) clearTimeout(this.#timer);
    if (this.#ageTimer !== undefined) clearTimeout(this.#ageTimer);
    this.#tokenRenewals?.forEach(clearInterval);
    this.#finished?.();
  }

  protected joined({ leaseWait }: Policy): void {
    noteCaller(this);
    if (leaseWait !== undefined && leaseWait < (this.leaseWait ?? Infinity)) {
      this.leaseWait = leaseWait;
      this.core.keys.wake(this.key);
    }
    this.#onJoin?.();
  }

  protected leftEarly(): void {
    const { background } = this.core;
    this.#limitAge();
    if (!background.hasHost || this.#finished !== undefined || this.ended) return;
    background.keepAlive(
      new Promise<void>((resolve) => {
        this.#finished = resolve;
      }),
    );
  }

  #enterTag(key: string): void {
    const state = this.core.keys.pin(key);
    state.dependents = (state.dependents ?? new Set()).add(this);
  }

  #becomeBusy(): void {
    this.#busySince = Date.now();
    this.#limitAge();
  }

  /**
   * A load that nobody waits for is given up at `maxLoadAge`, or it could be kept for ever. One that
   * is to replace an entry is of use for as long as that entry is served.
   */
  #limitAge(): void {
    const { maxLoadAge } = this.policy;
    if (!this.background || this.#ageTimer || this.ended || maxLoadAge === Infinity) return;
    if (this.#busySince === undefined) return;
    const servedUntil = this.previous === undefined ? 0 : keptUntil(this.previous.entry);
    const left = Math.max(this.#busySince + maxLoadAge, servedUntil) - Date.now();
    const check = (): void => {
      this.#ageTimer = undefined;
      if (!this.isTooOld) this.#limitAge();
      else if (this.background) this.#timeOut(loadTimeout(this.key, maxLoadAge, 'maxLoadAge'));
    };
    this.#ageTimer = unref(startTimer(check, Math.max(1, left)));
  }

  #stopClock(): void {
    this.#timed = false;
    if (this.#timer !== undefined) clearTimeout(this.#timer);
    this.stopTimeouts();
  }

  #timeOut(error: Error): void {
    const { key, background } = this;
    const { observer } = this.core;
    if (this.loading && this.result === undefined) {
      observer.loaded(key, Date.now() - (this.#busySince ?? 0), 'timeout', background, error);
      observer.notStored(key, 'timeout', error);
    }
    this.fail(error);
    this.#abortWith(error);
  }

  #abortWith(reason: unknown): void {
    this.#abort ??= new AbortController();
    this.#abort.abort(reason);
  }
}

/** The argument of a loader. Its methods work when destructured. */
export function contextOf(flight: Flight, key: string): LoadContext {
  const previous = flight.previous?.entry;
  const decide = (changes: Partial<Policy>): void => {
    flight.decided = { ...flight.decided, ...changes };
  };
  return {
    key,
    get signal() {
      return flight.signal;
    },
    previous: previous?.value,
    previousMetadata: previous?.extras?.metadata,
    background: flight.background,
    setTtl(duration: Duration) {
      const ttl = parseDuration(duration, 'The argument of setTtl');
      const { negativeTtl, tierTtls } = flight.policy;
      decide({
        ttl,
        negativeTtl: negativeTtl === undefined ? undefined : ttl,
        tierTtls: tierTtls?.map((own) => own && Math.min(own, ttl)),
      });
    },
    addTags(given) {
      const known = flight.decided.tags ?? [];
      const tags = parseTags(given, 'The argument of addTags', known);
      const added = tags?.slice(known.length) ?? [];
      if (added.length > 0 && !flight.ended) {
        decide({ tags });
        flight.dependOn(added);
        const stamps = [flight.addedStamps ?? [], flight.stampTags(added)];
        flight.addedStamps = Promise.all(stamps).then((all) => all.flat());
      }
      return Promise.resolve(flight.addedStamps).then(ignore);
    },
    setMetadata: (metadata) => decide({ metadata }),
    skip() {
      flight.skipped = true;
    },
  };
}
