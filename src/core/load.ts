// `wrap`, from a miss in the first tier to the answer. `load` has the whole of it, in order.
import { graceOf, isCacheable, ttlOf } from '../policy/draft.js';
import type { LoadContext } from '../policy/options.js';
import { parseDuration } from '../support/duration.js';
import { ignore } from '../support/errors.js';
import { withDeadline } from '../support/timers.js';
import type { Entry } from '../tier/entry.js';
import type { LeaseMode, ReadResult } from '../tier/operations.js';
import { answerFor, type Loaded, loadTimeout, type Request } from './callers.js';
import { commit, dropOutdated, type NotStored } from './commit.js';
import { contextOf } from './context.js';
import type { Core } from './core.js';
import { Flight } from './flight.js';
import type { Leases } from './leases.js';
import { backfill, check, type Found, isAnswer, lookUp, PlainRead, read } from './lookup.js';
import type { MissReason } from './observer.js';

/** More microtasks than a refresh with an instant loader takes to reach a store in this process. */
const HEAD_START = 40;
/**
 * How many loads of others a flight waits for. One that dies or is superseded does not open the turn,
 * so that only one other takes over. A run of them must not keep callers waiting.
 */
const MAX_LOADS_AWAITED = 2;
/** Finds a turn that has lapsed, and stands in for a notice that was lost. */
const POLL_INTERVAL = 500;

/** `local` is what `peek` gave for the key, in this same tick. */
export function serve(
  core: Core,
  request: Request,
  local: Entry | undefined,
  now: number,
): Promise<unknown> {
  const { key, policy } = request;
  const tier = core.stack.front;
  policy.signal?.throwIfAborted();
  if (local === undefined || tier === undefined || !isAnswer(local, true, policy)) {
    const reason = local === undefined ? core.peekMissed : 'absent';
    return readFirstTier(core, request, now) ?? joinOrStart(core, request, reason);
  }
  const found = { entry: local, tier };
  const isFresh = now < local.expires;
  const usable =
    isFresh || (now < local.expires + graceOf(policy) && core.backoff.isPaused(key, local.expires));
  if (!usable || policy.forceRefresh) {
    return joinOrStart(core, request, isFresh ? 'absent' : 'expired', found);
  }
  core.observer.hit(key, local, tier, now);
  const refreshing = afterHit(core, request, found);
  const answer = () => answerFor(request, local.value, local.expires, true);
  return refreshing === undefined ? Promise.resolve(answer()) : refreshing.then(answer);
}

/** It runs, with the loader, in the async context of the caller who started the flight. */
async function load(flight: Flight): Promise<void> {
  const { core, key, policy, renews } = flight;
  try {
    // A forced load waits a moment, so that the calls of one tick can join before it starts.
    let found = renews ? undefined : await (flight.forced ? undefined : lookUp(core, flight));
    if (found === undefined) {
      if (sitsOutPause(flight)) return;
      flight.startClock();
      if (core.leases && needsTurn(flight)) found = await awaitTurn(flight, core.leases);
    }
    if (found !== undefined && !flight.ended) {
      flight.close();
      const refreshing = !flight.lost && !renews && afterHit(core, flight.request, found);
      if (refreshing) await refreshing;
      return flight.answer(found.entry.value, found.entry.expires, found);
    }

    // The tokens are read first, so that an invalidation during the load makes its entry a miss.
    const { previous } = flight;
    let stamps = policy.tags && !flight.ended ? await flight.stampTags(policy.tags) : undefined;
    if (flight.ended) return;
    const { background } = flight;
    flight.beginLoad();
    const { hooks } = flight.request;
    const loaded = await (hooks
      ? hooks.load(() => callOrigin(flight), flight)
      : callOrigin(flight));
    if (flight.ended) return;
    flight.endLoad(loaded);

    if (flight.addedStamps) stamps = [...(stamps ?? []), ...(await flight.addedStamps)];
    const stored = refusalOf(flight, loaded) ?? (await commit(flight, loaded, stamps));
    if (flight.ended) return;
    const failure = typeof stored === 'number' ? undefined : stored;
    if (failure !== undefined) {
      await dropOutdated(flight, loaded, failure);
      // An answer that cannot replace the old entry would otherwise be asked for at every hit.
      if (previous && background && !flight.lost) core.backoff.failed(key, previous.entry.expires);
    }
    flight.answer(loaded.value, typeof stored === 'number' ? stored : Date.now());

    const replaced = renews ?? (background ? previous : undefined);
    if (replaced === undefined) return;
    // As in cache-manager, a refresh that failed reports the value that is still there.
    const value = failure?.error === undefined ? loaded.value : replaced.entry.value;
    core.observer.refreshed(key, value, failure?.error ?? flight.missedTier?.error);
  } catch (error) {
    flight.fail(error);
  } finally {
    flight.leave();
  }
}

/** A plain hit in a Keyv on a Map costs less than a flight would, so it gets none. */
function readFirstTier(core: Core, request: Request, now: number): Promise<unknown> | undefined {
  const { keys, observer, stack } = core;
  const { key, policy } = request;
  const margin = policy.refreshThreshold;
  const tier = stack.readable[0];
  if (tier?.index !== 0 || tier.sync || !tier.driver.readDirectly) return undefined;
  if (policy.forceRefresh || request.collector || typeof margin !== 'number') return undefined;
  if (keys.get(key)?.flight !== undefined) return undefined;
  const { changes } = keys;
  return tier.readDirectly(key, now, (result) => {
    const entry = result instanceof Error ? undefined : result;
    if (entry?.value === undefined || entry.extras || entry.expires - now <= margin) {
      policy.signal?.throwIfAborted();
      // The flight need not read the tier again, unless it may have been written meanwhile.
      const had = keys.changes === changes ? result : null;
      return joinOrStart(core, request, 'absent', undefined, had);
    }
    observer.hit(key, entry, tier, now);
    return answerFor(request, entry.value, entry.expires, true);
  });
}

/** `searched` says that every tier has just missed. */
function joinOrStart(
  core: Core,
  request: Request,
  reason: MissReason,
  stale?: Found,
  firstTierHad: ReadResult | null = null,
  searched = false,
): Promise<unknown> {
  const running = joinable(core, request);
  if (running?.renews && !stale && !searched) return readBesideRefresh(core, request);
  const flight = running ?? new Flight(core, request);
  if (running === undefined) {
    flight.missReason = reason;
    flight.firstTierHad = firstTierHad;
  }
  if (stale !== undefined) flight.sawStale(stale);
  const answer = flight.join(request);
  if (running === undefined) void load(flight);
  else core.observer.coalesced(request.key);
  return answer;
}

/** The key's flight if the request may share it. One that it may not share is superseded. */
function joinable({ keys }: Core, { key, policy }: Request): Flight | undefined {
  const flight = keys.get(key)?.flight as Flight | undefined;
  if (flight === undefined) return undefined;
  if (policy.forceRefresh ? flight.forced && !flight.loading : !flight.isTooOld) return flight;
  keys.supersede(key, 'outdated');
  return undefined;
}

/** A refresh does not keep callers from the value that is still fresh in a slower tier. */
async function readBesideRefresh(core: Core, request: Request): Promise<unknown> {
  const { key, policy, collector } = request;
  const { timeout } = policy;
  const search = new PlainRead(key, policy, collector !== undefined);
  if (timeout !== Infinity) {
    search.awaitUser = (work) => withDeadline(work, timeout, () => loadTimeout(key, timeout));
  }
  const found = await read(core, search, true);
  policy.signal?.throwIfAborted();
  if (typeof found === 'string') return joinOrStart(core, request, found, undefined, null, true);
  core.observer.hit(key, found.entry, found.tier, Date.now());
  return answerFor(request, found.entry.value, found.entry.expires, true);
}

/** Slides or refreshes an entry that was hit. Returns what the hit is to wait for, if anything. */
function afterHit(core: Core, request: Request, found: Found): Promise<void> | undefined {
  const { backoff, stack } = core;
  const { key, policy } = request;
  const { entry } = found;
  if (entry.extras?.sliding !== undefined) core.slide(key, entry, Date.now());
  if (policy.refreshThreshold === 0 || entry.value === undefined || core.closing) return undefined;
  if (entry.expires - Date.now() >= thresholdOf(core, request, entry)) return undefined;
  if (backoff.isPaused(key, entry.expires) || joinable(core, request)) return undefined;
  const refresh = new Flight(core, request, found);
  void load(refresh);
  return stack.local.length === stack.tiers.length ? headStart(refresh) : undefined;
}

function thresholdOf(core: Core, { key, policy }: Request, entry: Entry): number {
  const { refreshThreshold } = policy;
  if (typeof refreshThreshold === 'number') return refreshThreshold;
  try {
    return parseDuration(refreshThreshold(entry.value) ?? 0, 'The result of refreshThreshold');
  } catch (error) {
    core.observer.loadError(key, error);
    return 0;
  }
}

/**
 * Under cache-manager such a refresh has landed when its hit resolves, and users' tests rely on that.
 * A slower one is not waited for. Microtasks are counted because a fake clock holds up all else.
 */
async function headStart(refresh: Flight): Promise<void> {
  for (let left = HEAD_START; left > 0 && !refresh.ended; left--) await undefined;
}

/** After a failed reload, callers who take a stale value get it. Returns whether nobody is left. */
function sitsOutPause(flight: Flight): boolean {
  const { core, key, previous, forced, renews } = flight;
  if (!previous || forced || renews || !core.backoff.isPaused(key, previous.entry.expires)) {
    return false;
  }
  flight.serveStaleIfError();
  return flight.background;
}

/** Whether the flight has yet to ask for a lease, or has been answered without one. */
function needsTurn({ forced, renews, ended, leaseAnswer }: Flight): boolean {
  return !ended && (forced || renews !== undefined || isDenied(leaseAnswer));
}

function isDenied(answer: Flight['leaseAnswer']): boolean {
  return answer !== undefined && (answer.lease === 'busy' || answer.lease === 'none');
}

/**
 * Settles with other processes who loads. Resolves to the entry if another stores one first.
 * Otherwise the flight may load: with `flight.lease`, or without one if the shared tier failed.
 */
async function awaitTurn(flight: Flight, leases: Leases): Promise<Found | undefined> {
  const { core, policy, renews, state } = flight;
  const since = Date.now();
  const timeLeft = () => since + (flight.leaseWait ?? policy.maxLoadAge + leases.ttl) - Date.now();
  const awaited = new Set<string>();
  const mayWait = () => timeLeft() > 0 && awaited.size <= MAX_LOADS_AWAITED;
  // It starts out woken, because the notice may have come before it began to listen.
  let woken = true;
  let resume = ignore;
  const wake = (): void => {
    woken = true;
    resume();
  };
  try {
    do {
      let mode: LeaseMode = policy.forceRefresh ? 'steal' : 'if-free';
      if (flight.leaseAnswer?.lease === 'busy') {
        // The holder's batch may be waiting for a lease of ours.
        flight.releaseBatch();
        state.waking = (state.waking ?? new Set()).add(wake);
        if (!woken && mayWait()) {
          const poll = setTimeout(wake, Math.min(POLL_INTERVAL, timeLeft()));
          await new Promise<void>((resolve) => {
            resume = resolve;
          });
          clearTimeout(poll);
        } else await undefined;
        woken = false;
        if (flight.ended) return undefined;
        // What it reads from here on is as new as what a new flight would read.
        if (flight.lost !== undefined && state.flight === undefined) {
          flight.lost = undefined;
          state.flight = flight;
        }
        if (renews === undefined) mode = 'if-absent';
      } else if (flight.lost === 'outdated' && !state.waking?.has(wake)) {
        // Its lease would only hold up the flight that has taken its place.
        return undefined;
      }
      if (mode !== 'steal' && !mayWait()) mode = 'share';
      const entry = await leases.take(flight, mode);
      if (flight.leaseAnswer?.holder !== undefined) awaited.add(flight.leaseAnswer.holder);
      const found = mode === 'steal' ? undefined : await check(core, flight, leases.tier, entry);
      if (found !== undefined && found.entry.expires > (renews?.entry.expires ?? 0)) {
        await backfill(core, flight, found);
        return found;
      }
    } while (!flight.ended && isDenied(flight.leaseAnswer));
    return undefined;
  } finally {
    state.waking?.delete(wake);
  }
}

/** Runs the loader, through the limits that protect its origin. */
function callOrigin(flight: Flight): Promise<Loaded> {
  const { key, policy, request, background } = flight;
  const { observer, origin } = flight.core;
  const { loader, name, collector } = request;
  const context = name === undefined ? undefined : contextOf(flight, name);
  const started = performance.now();
  const own = loader as (context?: LoadContext) => unknown;
  const result =
    collector && context
      ? new Promise((resolve) => resolve(loader(context, flight)))
      : origin.run(policy, flight, context ? () => own(context) : own);
  return result.then(
    (value) => {
      if (!flight.ended) observer.loaded(key, performance.now() - started, 'success', background);
      // A TTL of 0 from the loader stores nothing, and hooks would take it for one that never ends.
      return { value, ttl: ttlOf(value, flight.decided) || undefined };
    },
    (error) => {
      const duration = performance.now() - started;
      if (!flight.ended) observer.loaded(key, duration, 'error', background, error);
      throw error;
    },
  );
}

/** Why the result is not to be stored, if the loader or the options say so. */
function refusalOf({ skipped, decided }: Flight, { value }: Loaded): NotStored | undefined {
  if (skipped || decided.ttl === 0) return { reason: 'skipped' };
  if (isCacheable(value, decided)) return undefined;
  return { reason: value === undefined ? 'undefined' : 'not-cacheable' };
}
