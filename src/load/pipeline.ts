import { graceOf } from '../policy/draft.js';
import { parseDuration } from '../support/duration.js';
import { TierError } from '../support/errors.js';
import type { Entry } from '../tier/entry.js';
import { Backoff } from './backoff.js';
import { Flight } from './flight.js';
import { awaitLease, needsLease } from './lease-wait.js';
import { LoadRunner, type LoadRunnerParts } from './load-runner.js';
import type { Lookup } from './lookup.js';
import type { MissReason } from './reasons.js';
import { answerFor, type Request } from './request.js';
import { type Found, isAnswer, PlainRead } from './search.js';

/** More microtasks than a refresh with an instant loader takes to reach a store in this process. */
const HEAD_START = 40;

export interface PipelineParts extends LoadRunnerParts {
  readonly lookup: Lookup;
  /** Extends a sliding entry that was hit. */
  slide(key: string, entry: Entry, now: number): void;
}

/** `wrap`, from a miss in the first tier to the answer: look up, take a lease, load. */
export class Pipeline {
  readonly #parts: PipelineParts;
  readonly #backoff = new Backoff();
  readonly #runner: LoadRunner;
  #closed = false;

  constructor(parts: PipelineParts) {
    this.#parts = parts;
    this.#runner = new LoadRunner(parts, this.#backoff);
  }

  /** `local` is what `Lookup.peek` gave for the key, in this same tick. */
  run(request: Request, local: Entry | undefined, now: number): Promise<unknown> {
    const { key, policy } = request;
    const { lookup, stack } = this.#parts;
    const tier = stack.front;
    policy.signal?.throwIfAborted();
    if (local === undefined || tier === undefined || !isAnswer(local, true, policy)) {
      const reason = lookup.whyPeekMissed(key, local);
      return (
        this.#tryFirstStore(request, now) ?? this.#joinOrStart(request, undefined, reason, false)
      );
    }
    const found = { entry: local, tier };
    const isFresh = now < local.expires;
    const usable =
      isFresh ||
      (now < local.expires + graceOf(policy) && this.#backoff.isPaused(key, local.expires));
    if (!usable || policy.forceRefresh) {
      return this.#joinOrStart(request, found, isFresh ? 'absent' : 'expired', false);
    }
    this.#parts.observer.hit(key, local, tier, now);
    const refreshing = this.#afterHit(request, found);
    const answer = () => answerFor(request, local.value, local.expires, true);
    return refreshing === undefined ? Promise.resolve(answer()) : refreshing.then(answer);
  }

  /** Stops the loads that no caller waits for, and starts no more refreshes. */
  close(): void {
    const { inFlight, observer } = this.#parts;
    this.#closed = true;
    for (const flight of inFlight.flights()) {
      flight.lostReason = 'closed';
      flight.stopIntervals();
      if (!flight.background) continue;
      const error = new TierError('TIER_CLOSED', 'The load was stopped: disconnect() was called.');
      if (flight.loading) observer.notStored(flight.key, 'closed');
      inFlight.supersede(flight.key, 'outdated');
      flight.fail(error);
      flight.abort(error);
    }
  }

  /** A plain hit in a first store on a Map costs less than a flight would, so it gets none. */
  #tryFirstStore(request: Request, now: number): Promise<unknown> | undefined {
    const { inFlight, observer, stack } = this.#parts;
    const { key, policy } = request;
    const margin = policy.refreshThreshold;
    const tier = stack.readable[0];
    if (tier?.index !== 0 || tier.sync || !tier.driver.readDirectly) return undefined;
    if (policy.forceRefresh || request.collector || typeof margin !== 'number') return undefined;
    if (inFlight.flightOf(key) !== undefined) return undefined;
    return tier.readDirectly(key, now, (result) => {
      const entry = result instanceof Error ? undefined : result;
      if (entry?.value === undefined || entry.extras || entry.expires - now <= margin) {
        policy.signal?.throwIfAborted();
        return this.#joinOrStart(request, undefined, 'absent', false);
      }
      observer.hit(key, entry, tier, now);
      return answerFor(request, entry.value, entry.expires, true);
    });
  }

  /** Slides or refreshes an entry that was hit. Returns what the hit is to wait for, if anything. */
  #afterHit(request: Request, found: Found): Promise<void> | undefined {
    const { key, policy } = request;
    const { entry } = found;
    if (entry.extras?.sliding !== undefined) this.#parts.slide(key, entry, Date.now());
    if (policy.refreshThreshold === 0 || entry.value === undefined || this.#closed)
      return undefined;
    if (entry.expires - Date.now() >= this.#thresholdOf(request, entry)) return undefined;
    if (this.#backoff.isPaused(key, entry.expires) || this.#joinable(request)) return undefined;
    const { inFlight, stack } = this.#parts;
    const flight = new Flight(request, this.#parts, found);
    inFlight.register(flight);
    void this.#execute(flight);
    return stack.local.length === stack.tiers.length ? headStart(flight) : undefined;
  }

  #thresholdOf({ key, policy: { refreshThreshold } }: Request, entry: Entry): number {
    if (typeof refreshThreshold === 'number') return refreshThreshold;
    try {
      return parseDuration(refreshThreshold(entry.value) ?? 0, 'The result of refreshThreshold');
    } catch (error) {
      this.#parts.observer.loadError(key, error);
      return 0;
    }
  }

  /** `searched` says that every tier has just missed. */
  #joinOrStart(
    request: Request,
    stale: Found | undefined,
    reason: MissReason,
    searched: boolean,
  ): Promise<unknown> {
    const running = this.#joinable(request);
    if (running?.renews && !stale && !searched) return this.#readBesideRefresh(request);
    const flight = running ?? new Flight(request, this.#parts);
    if (running === undefined) {
      flight.missReason = reason;
      this.#parts.inFlight.register(flight);
    }
    if (stale !== undefined) flight.sawStale(stale);
    const answer = flight.join(request);
    if (running === undefined) void this.#execute(flight);
    else this.#parts.observer.coalesced(request.key);
    return answer;
  }

  /** The key's flight if the request may share it. One that it may not share is superseded. */
  #joinable({ key, policy }: Request): Flight | undefined {
    const flight = this.#parts.inFlight.flightOf(key);
    if (flight === undefined) return undefined;
    const shareable = policy.forceRefresh
      ? flight.forced && !flight.loading
      : !flight.loading || Date.now() - flight.loadingSince < flight.policy.maxLoadAge;
    if (shareable) return flight;
    this.#parts.inFlight.supersede(key, 'outdated');
    return undefined;
  }

  /** A refresh does not keep callers from the value that is still fresh in a slower tier. */
  async #readBesideRefresh(request: Request): Promise<unknown> {
    const { key, policy, collector } = request;
    const search = new PlainRead(key, policy, collector !== undefined);
    const found = await this.#parts.lookup.read(search);
    policy.signal?.throwIfAborted();
    if (found === undefined) return this.#joinOrStart(request, undefined, search.missReason, true);
    this.#parts.observer.hit(key, found.entry, found.tier, Date.now());
    return answerFor(request, found.entry.value, found.entry.expires, true);
  }

  /** It runs, with the loader, in the async context of the caller who started the flight. */
  async #execute(flight: Flight): Promise<void> {
    const { inFlight, leases, lookup } = this.#parts;
    const { key, forced, renews } = flight;
    const skipsLookup = forced || renews !== undefined;
    try {
      // A forced load waits a moment, so that the calls of one tick can join before it starts.
      let found = renews ? undefined : await (forced ? undefined : lookup.find(flight));
      if (found === undefined) {
        const expires = flight.previous?.entry.expires;
        if (!skipsLookup && expires !== undefined && this.#backoff.isPaused(key, expires)) {
          flight.serveStaleIfError();
          if (flight.background) return flight.fail(undefined);
        }
        flight.beginWait(this.#runner.timeOut);
        if (leases && (skipsLookup || needsLease(flight))) {
          found = await awaitLease(flight, leases, this.#parts);
        }
      }
      if (flight.ended) return flight.fail(undefined);
      if (found === undefined) return await this.#runner.load(flight);
      inFlight.unregister(flight);
      const refreshing = !flight.lost && !renews && this.#afterHit(flight.request, found);
      if (refreshing) await refreshing;
      flight.answerFound(found);
    } catch (error) {
      this.#runner.fail(flight, error);
    } finally {
      inFlight.unregister(flight);
    }
  }
}

/**
 * Under cache-manager such a refresh has landed when its hit resolves, and users' tests rely on that.
 * A slower one is not waited for: no timer or I/O runs meanwhile.
 */
async function headStart(refresh: Flight): Promise<void> {
  for (let left = HEAD_START; left > 0 && !refresh.ended; left--) await undefined;
}
