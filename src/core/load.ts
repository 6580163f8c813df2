// `wrap`, from a miss in the first tier to the answer. `load` has the whole of it, in order.
import { graceOf, ttlOf } from '../policy/draft.js';
import type { LoadContext } from '../policy/options.js';
import { attempt } from '../support/deferred.js';
import { parseDuration } from '../support/duration.js';
import { ignore } from '../support/errors.js';
import { withDeadline } from '../support/timers.js';
import type { Entry } from '../tier/entry.js';
import type { LeaseMode, ReadResult } from '../tier/operations.js';
import { answerFor, type Loaded, loadTimeout, type Request } from './callers.js';
import { Commit } from './commit.js';
import type { Core } from './core.js';
import { contextOf, Flight } from './flight.js';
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
    return readFirstTier(core, request, now) ?? joinOrStart(core, request, reason, null);
  }
  const found = { entry: local, tier };
  const isFresh = now < local.expires;
  const usable =
    isFresh || (now < local.expires + graceOf(policy) && core.backoff.isPaused(key, local.expires));
  if (!usable || policy.forceRefresh) {
    return joinOrStart(core, request, isFresh ? 'absent' : 'expired', null, found);
  }
  core.observer.hit(key, local, tier, now);
  const refreshing = afterHit(core, request, found);
  const answer = () => answerFor(request, local.value, local.expires, true);
  return refreshing === undefined ? Promise.resolve(answer()) : refreshing.then(answer);
}

/**
 * It runs, with the loader, in the async context of the caller who started the flight. Its promise is
 * the one that plain callers share, so it rejects only if there are any.
 */
async function load(flight: Flight): Promise<unknown> {
  const { core, key, policy, request, renews } = flight;
  try {
    // A forced load waits a moment, so that the calls of one tick can join before it starts.
    let found = renews ? undefined : await (flight.forced ? undefined : lookUp(core, flight));
    if (found === undefined) {
      if (sitsOutPause(flight)) return;
      flight.startClock();
      if (core.leases && needsTurn(flight)) found = await awaitTurn(flight, core.leases);
    }
    if (flight.ended) return;
    if (found !== undefined) {
      flight.close();
      const refreshing = !flight.lost && !renews && afterHit(core, request, found);
      if (refreshing) await refreshing;
      flight.answer(found.entry.value, found.entry.expires, found);
      return found.entry.value;
    }

    // The tokens are read first, so that an invalidation during the load makes its entry a miss.
    const { previous } = flight;
    let stamps = policy.tags && (await flight.stampTags(policy.tags));
    if (flight.ended) return;
    const { background } = flight;
    flight.beginLoad();
    const loaded = await (request.hooks?.load(() => callOrigin(flight), flight) ??
      callOrigin(flight));
    if (flight.ended) return;
    flight.endLoad(loaded);
    if (flight.addedStamps) stamps = [...(stamps ?? []), ...(await flight.addedStamps)];

    const commit = new Commit(flight, loaded, stamps);
    try {
      const approving = commit.approve();
      if (approving) await approving;
      const sending = commit.send();
      const keeping = commit.keep(sending && (await sending));
      if (keeping) await keeping;
    } catch (error) {
      commit.failed(error);
    }
    const finishing = commit.finish();
    if (finishing) await finishing;
    if (flight.ended) return;

    // An answer that cannot replace the old entry would otherwise be asked for at every hit.
    if (commit.refusal && previous && background && !flight.lost) {
      core.backoff.failed(key, previous.entry.expires);
    }
    flight.answer(loaded.value, commit.refusal ? Date.now() : commit.expires);
    // As in cache-manager, a refresh that failed reports the value that is still there.
    const old = (renews ?? (background ? previous : undefined))?.entry;
    if (old) core.observer.refreshed(key, commit.threw ? old.value : loaded.value, commit.error);
    return loaded.value;
  } catch (error) {
    flight.fail(error);
    if (flight.isShared) throw error;
    return undefined;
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
      return joinOrStart(core, request, 'absent', had);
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
  firstTierHad: ReadResult | null,
  stale?: Found,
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
  const own = flight.join(request, running === undefined || running.promise !== undefined);
  if (running === undefined) flight.promise = load(flight);
  else core.observer.coalesced(request.key);
  return own ?? (flight.promise as Promise<unknown>);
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
  if (typeof found === 'string') return joinOrStart(core, request, found, null, undefined, true);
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
  refresh.promise = load(refresh);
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
  const { core, key, policy, renews } = flight;
  const state = core.keys.pin(key);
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
        if (state.flight === undefined) flight.open();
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
    core.keys.unpin(state);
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
  const succeeded = (value: unknown): Loaded => {
    if (!flight.ended) observer.loaded(key, performance.now() - started, 'success', background);
    // A TTL of 0 from the loader stores nothing, and hooks would take it for one that never ends.
    return { value, ttl: ttlOf(value, flight.decided) || undefined };
  };
  const failed = (error: unknown): never => {
    if (!flight.ended)
      observer.loaded(key, performance.now() - started, 'error', background, error);
    throw error;
  };
  if (collector && context) return attempt(() => loader(context, flight)).then(succeeded, failed);
  return origin.run(policy, flight, context ? () => own(context) : own, succeeded, failed);
}
