import { graceOf, isCacheable, lifeOf, ttlOf } from '../policy/draft.js';
import type { LoadContext } from '../policy/options.js';
import type { StackedTier } from '../stack/stack.js';
import { parseDuration } from '../support/duration.js';
import { TierError } from '../support/errors.js';
import { createEntry, type Entry } from '../tier/entry.js';
import { Backoff } from './backoff.js';
import { LoadCommitter, type LoadCommitterParts } from './committer.js';
import { Flight } from './flight.js';
import { awaitTurn } from './lease-wait.js';
import type { Origin } from './origin.js';
import { counts, type Found, type Reader } from './reader.js';
import { answerFor, type Loaded, type Request } from './request.js';

/** How long a tag's token is kept for a load that has no age limit. */
const LONGEST_TAGGED_LOAD = 3_600_000;

export interface PipelineParts extends LoadCommitterParts {
  readonly reader: Reader;
  readonly origin: Origin;
  /** Extends a sliding entry that was hit. */
  slide(key: string, entry: Entry, now: number): void;
}

/** `wrap`, from a miss in the first tier to the answer: look up, take a turn, load, store. */
export class Pipeline {
  readonly #parts: PipelineParts;
  readonly #committer: LoadCommitter;
  readonly #backoff = new Backoff();
  #closed = false;

  constructor(parts: PipelineParts) {
    this.#parts = parts;
    this.#committer = new LoadCommitter(parts);
  }

  /** `local` is what `Reader.peek` gave for the key, in this same tick. */
  run(request: Request, local: Entry | undefined, now: number): Promise<unknown> {
    const { key, policy } = request;
    const tier = this.#parts.stack.front;
    policy.signal?.throwIfAborted();
    if (local === undefined || tier === undefined || !counts(local, true, policy)) {
      return this.#joinOrStart(request, undefined, false);
    }
    const usable =
      now < local.expires ||
      (now < local.expires + graceOf(policy) && this.#backoff.isPaused(key, local.expires));
    if (usable && !policy.forceRefresh) return Promise.resolve(this.#hit(request, local, tier));
    return this.#joinOrStart(request, { entry: local, tier }, false);
  }

  /** Stops the loads that no caller waits for, and starts no more refreshes. */
  close(): void {
    this.#closed = true;
    for (const flight of this.#parts.inFlight.flights()) {
      if (!flight.background) continue;
      const error = new TierError('TIER_CLOSED', 'The load was stopped: disconnect() was called.');
      this.#parts.inFlight.supersede(flight.key, 'outdated');
      flight.fail(error);
      flight.abort(error);
    }
  }

  #hit(request: Request, entry: Entry, tier: StackedTier): unknown {
    this.#parts.observer.hit(request.key, entry, tier, Date.now());
    this.#afterHit(request, { entry, tier });
    return answerFor(request, entry, true);
  }

  #afterHit(request: Request, found: Found): void {
    const { key, policy } = request;
    const { inFlight, leases, observer } = this.#parts;
    const { entry } = found;
    if (entry.extras?.sliding !== undefined) this.#parts.slide(key, entry, Date.now());
    if (policy.refreshThreshold === 0 || entry.value === undefined || this.#closed) return;
    if (entry.expires - Date.now() >= this.#thresholdOf(request, entry)) return;
    if (this.#backoff.isPaused(key, entry.expires) || this.#joinable(request) !== undefined) return;
    const flight = new Flight(request, observer, leases, found);
    inFlight.register(flight);
    void this.#execute(flight);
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

  /** Joins the key's flight, or starts one. `searched` says that the tiers have just missed. */
  #joinOrStart(request: Request, stale: Found | undefined, searched: boolean): Promise<unknown> {
    const { inFlight, leases, observer } = this.#parts;
    const running = this.#joinable(request);
    if (running?.renews && !stale && !searched) return this.#readBesideRefresh(request);
    const flight = running ?? new Flight(request, observer, leases);
    if (running === undefined) inFlight.register(flight);
    if (stale !== undefined) flight.sawStale(stale);
    const answer = flight.join(request);
    if (running === undefined) void this.#execute(flight);
    else observer.coalesced(request.key);
    return answer;
  }

  /** The key's flight if the request may share it. One that it may not share is superseded. */
  #joinable({ key, policy }: Request): Flight | undefined {
    const flight = this.#parts.inFlight.flightOf(key);
    if (flight === undefined) return undefined;
    const shareable = policy.forceRefresh
      ? flight.policy.forceRefresh && !flight.loading
      : !flight.loading || Date.now() - flight.loadingSince < flight.policy.maxLoadAge;
    if (shareable) return flight;
    this.#parts.inFlight.supersede(key, 'outdated');
    return undefined;
  }

  /** A refresh does not keep callers from the value that is still fresh in a slower tier. */
  async #readBesideRefresh(request: Request): Promise<unknown> {
    const { key, policy } = request;
    const found = await this.#parts.reader.read(key, policy);
    policy.signal?.throwIfAborted();
    if (found === undefined) return this.#joinOrStart(request, undefined, true);
    this.#parts.observer.hit(key, found.entry, found.tier, Date.now());
    return answerFor(request, found.entry, true);
  }

  async #execute(flight: Flight): Promise<void> {
    const { inFlight, leases, reader } = this.#parts;
    const { key, policy, renews } = flight;
    const skipsLookup = policy.forceRefresh || renews !== undefined;
    try {
      // Awaited either way, so that calls of one tick can join before the loader starts.
      let found = await (skipsLookup ? undefined : reader.find(flight));
      if (found === undefined) {
        const expires = flight.previous?.entry.expires;
        if (!skipsLookup && expires !== undefined && this.#backoff.isPaused(key, expires)) {
          flight.serveStaleIfError();
          if (flight.background) return flight.fail(undefined);
        }
        flight.beginWait((error) => this.#timeOut(flight, error));
        if (leases && needsTurn(flight, skipsLookup)) {
          found = await awaitTurn(flight, leases, reader, inFlight);
        }
      }
      if (flight.ended) return flight.fail(undefined);
      if (found === undefined) return await this.#load(flight);
      inFlight.unregister(flight);
      flight.answerFound(found);
      if (flight.lost === undefined && renews === undefined) this.#afterHit(flight.request, found);
    } catch (error) {
      this.#fail(flight, error);
    } finally {
      inFlight.unregister(flight);
    }
  }

  async #load(flight: Flight): Promise<void> {
    const { inFlight, observer, tags } = this.#parts;
    const { key, policy, request, previous } = flight;
    const stamps = policy.tags && (await tags.stamp(policy.tags, this.#tokenLife(flight)));
    if (flight.ended) return;
    const { background } = flight;
    flight.beginLoad();

    const run = () => this.#callLoader(flight);
    const loaded = await (request.hooks ? request.hooks.load(run, flight) : run());
    if (flight.ended) return;
    flight.endLoad();

    const cacheable = isCacheable(loaded.value, policy);
    const expires = cacheable ? await this.#committer.keep(flight, loaded, stamps) : undefined;
    const gone = loaded.value === undefined && (policy.forceRefresh || flight.previous);
    if (expires === undefined && (gone || (cacheable && policy.forceRefresh))) {
      await this.#committer.drop(flight);
    }
    // An answer that cannot replace the old entry would otherwise be asked for at every hit.
    if (expires === undefined && previous && background && flight.lost === undefined) {
      this.#backoff.failed(key, previous.entry.expires);
    }
    inFlight.unregister(flight);
    flight.answerLoaded(createEntry(loaded.value, expires ?? Date.now()));
    if (flight.renews || (background && previous)) observer.refreshed(key, loaded.value);
  }

  async #callLoader(flight: Flight): Promise<Loaded> {
    const { observer, origin } = this.#parts;
    const { key, policy, request, background } = flight;
    const { loader, name } = request;
    const context = name === undefined ? undefined : contextOf(flight, name);
    const own = loader as (context?: LoadContext) => unknown;
    const load = context ? () => own(context) : own;
    const started = performance.now();
    let value: unknown;
    try {
      value = await (request.collector && context
        ? loader(context, flight)
        : origin.run(policy, flight, load));
    } catch (error) {
      if (!flight.ended)
        observer.loaded(key, performance.now() - started, 'error', background, error);
      throw error;
    }
    if (!flight.ended) observer.loaded(key, performance.now() - started, 'success', background);
    return { value, ttl: ttlOf(value, policy) };
  }

  /** The tokens must last through the load, before the value's own TTL is known. */
  #tokenLife({ policy }: Flight): number {
    const load = Math.min(policy.maxLoadAge, policy.timeout, LONGEST_TAGGED_LOAD);
    if (typeof policy.ttl === 'function') return load;
    return Math.max(load, lifeOf(this.#parts.stack, policy.ttl, policy));
  }

  #timeOut(flight: Flight, error: Error): void {
    const { key, loading, loadingSince, background } = flight;
    if (loading)
      this.#parts.observer.loaded(key, Date.now() - loadingSince, 'timeout', background, error);
    this.#fail(flight, error);
    flight.abort(error);
  }

  #fail(flight: Flight, error: unknown): void {
    if (flight.ended) return;
    const { inFlight, observer } = this.#parts;
    const { key, background } = flight;
    const previous = flight.previous ?? flight.renews;
    inFlight.unregister(flight);
    if (flight.previous !== undefined) this.#backoff.failed(key, flight.previous.entry.expires);
    flight.serveStaleIfError();
    const unheard = flight.background;
    flight.fail(error);
    if (previous && (background || flight.renews))
      observer.refreshed(key, previous.entry.value, error);
    if (unheard) observer.loadError(key, error);
  }
}

/** Whether the flight has yet to settle with other processes who loads. */
function needsTurn({ leaseState }: Flight, skippedLookup: boolean): boolean {
  return skippedLookup || leaseState === 'busy' || leaseState === 'none';
}

function contextOf(flight: Flight, key: string): LoadContext {
  return {
    key,
    get signal() {
      return flight.signal;
    },
    previous: flight.previous?.entry.value,
    background: flight.background,
  };
}
