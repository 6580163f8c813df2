import { isCacheable, lifeOf, loadLifeOf, ttlOf } from '../policy/draft.js';
import type { LoadContext } from '../policy/options.js';
import { unref } from '../support/timers.js';
import type { TagStamp } from '../tier/entry.js';
import type { Backoff } from './backoff.js';
import { type CommitterParts, LoadCommitter, type Stored } from './committer.js';
import { contextOf, Decisions } from './context.js';
import type { Flight } from './flight.js';
import type { Origin } from './origin.js';
import type { Loaded } from './request.js';

export interface LoadRunnerParts extends CommitterParts {
  readonly origin: Origin;
}

/** Runs a flight's loader, has the result stored, and answers the callers. */
export class LoadRunner {
  readonly #parts: LoadRunnerParts;
  readonly #committer: LoadCommitter;
  readonly #backoff: Backoff;

  constructor(parts: LoadRunnerParts, backoff: Backoff) {
    this.#parts = parts;
    this.#committer = new LoadCommitter(parts);
    this.#backoff = backoff;
  }

  /** Rejects if the loader or a hook does. Pass that on to `fail`. */
  async load(flight: Flight): Promise<void> {
    const { inFlight, observer } = this.#parts;
    const { key, request, previous } = flight;
    let stamps = flight.policy.tags && (await this.#stamp(flight, flight.policy.tags));
    if (flight.ended) return;
    const { background } = flight;
    flight.beginLoad();

    const decisions = new Decisions(flight.policy);
    const run = () => this.#callLoader(flight, decisions);
    const loaded = await (request.hooks ? request.hooks.load(run, flight) : run());
    if (flight.ended) return;
    flight.endLoad(loaded);

    const { policy } = decisions;
    if (decisions.stamps !== undefined) stamps = [...(stamps ?? []), ...(await decisions.stamps)];
    const stored =
      refusalOf(loaded, decisions) ??
      (await this.#committer.commit(flight, loaded, policy, stamps));
    const failure = typeof stored === 'number' ? undefined : stored;
    if (failure !== undefined) {
      if (!flight.missedTier) observer.notStored(key, failure.reason, failure.error);
      if (['tag-invalidated', 'superseded'].includes(failure.reason)) flight.releaseLease(false);
      const isGone = loaded.value === undefined && !decisions.skipped && flight.previous;
      if (flight.forced || isGone) await this.#committer.drop(flight);
      // An answer that cannot replace the old entry would otherwise be asked for at every hit.
      if (previous && background && flight.lost === undefined) {
        this.#backoff.failed(key, previous.entry.expires);
      }
    }
    inFlight.unregister(flight);
    flight.answerLoaded(loaded.value, typeof stored === 'number' ? stored : Date.now());
    if (flight.renews || (background && previous)) {
      // As in cache-manager, a refresh that failed reports the value that is still there.
      const kept = failure?.error === undefined ? undefined : (flight.renews ?? previous);
      observer.refreshed(
        key,
        kept ? kept.entry.value : loaded.value,
        failure?.error ?? flight.missedTier?.error,
      );
    }
  }

  readonly timeOut = (flight: Flight, error: Error): void => {
    const { key, loading, loadingSince, background } = flight;
    if (loading) {
      this.#parts.observer.loaded(key, Date.now() - loadingSince, 'timeout', background, error);
      this.#parts.observer.notStored(key, 'timeout', error);
    }
    this.fail(flight, error);
    flight.abort(error);
  };

  fail(flight: Flight, error: unknown): void {
    if (flight.ended) return;
    const { inFlight, observer } = this.#parts;
    const { key, background } = flight;
    const previous = flight.previous ?? flight.renews;
    inFlight.unregister(flight);
    if (flight.previous !== undefined) this.#backoff.failed(key, flight.previous.entry.expires);
    flight.serveStaleIfError();
    const unheard = flight.background;
    flight.fail(error);
    if (previous && (background || flight.renews)) {
      observer.refreshed(key, previous.entry.value, error);
    }
    if (unheard) observer.loadError(key, error);
  }

  async #callLoader(flight: Flight, decisions: Decisions): Promise<Loaded> {
    const { observer, origin } = this.#parts;
    const { key, policy, request, background } = flight;
    const { loader, name } = request;
    const stamp = (added: string[]) => this.#stamp(flight, added);
    const context = name === undefined ? undefined : contextOf(flight, name, decisions, stamp);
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
    // A TTL of 0 from the loader stores nothing, and hooks would take it for one that never ends.
    return { value, ttl: ttlOf(value, decisions.policy) || undefined };
  }

  /** The tokens last through the load, and no longer unless its value is stored. */
  async #stamp(flight: Flight, names: readonly string[]): Promise<TagStamp[]> {
    const { stack, tags } = this.#parts;
    const life = loadLifeOf(flight.policy);
    // A full server that evicts what expires first would take a short-lived token from under the load.
    const { ttl } = flight.policy;
    const isAtRisk = typeof ttl === 'number' && stack.shared?.driver.evictsByTtl?.();
    const stamps = await tags.stamp(
      names,
      isAtRisk ? Math.max(life, lifeOf(stack, ttl, flight.policy)) : life,
    );
    if (stack.shared !== undefined && !flight.ended && flight.lost !== 'outdated') {
      flight.untilEnd(unref(setInterval(() => void tags.confirm(stamps, life), life / 2)));
    }
    return stamps;
  }
}

/** Why the result is not to be stored, if the loader or the options say so. */
function refusalOf({ value }: Loaded, { skipped, policy }: Decisions): Stored | undefined {
  if (skipped || policy.ttl === 0) return { reason: 'skipped' };
  if (isCacheable(value, policy)) return undefined;
  return { reason: value === undefined ? 'undefined' : 'not-cacheable' };
}
