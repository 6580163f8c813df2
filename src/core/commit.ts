import { draftOf } from '../policy/draft.js';
import type { RemoteTier } from '../remote/tier.js';
import { ArgumentError, ignore, LoadError, ValueError } from '../support/errors.js';
import type { TagStamp } from '../tier/entry.js';
import type { Outcome, Packed } from '../tier/operations.js';
import type { Loaded } from './callers.js';
import type { Flight } from './flight.js';
import type { NotStoredReason } from './observer.js';
import { type Change, deletionOf, type StackedTier } from './stack.js';
import type { CheckedTokens } from './tags.js';
import { dropCopies, replacement, type WritePlan } from './write.js';

export interface NotStored {
  readonly reason: NotStoredReason;
  readonly error?: unknown;
}

/** A load's plan, which changes as the shared tier answers. */
type Plan = { -readonly [Name in keyof WritePlan]: WritePlan[Name] };

/**
 * Stores what a flight has loaded, unless something newer was written meanwhile. Resolves to when the
 * value turns stale, or to why it was not stored. Never rejects.
 */
export async function commit(
  flight: Flight,
  loaded: Loaded,
  stamps: readonly TagStamp[] | undefined,
): Promise<number | NotStored> {
  const { key, decided: policy } = flight;
  const { hooks } = flight.request;
  const { background, leases, observer, stack, tags } = flight.core;
  let reason: NotStoredReason = 'not-cacheable';
  try {
    if (!mayStore(flight)) return { reason: flight.lostReason };
    const item = hooks ? await flight.awaitHook(hooks.beforeStore(loaded)) : loaded;
    const tokens = stamps && (await tags.check(stamps));
    if (tokens === false) return { reason: 'tag-invalidated' };
    if (!mayStore(flight)) return { reason: flight.lostReason };

    reason = 'unstorable';
    const change = stack.prepare(key, draftOf(item.value, item.ttl, policy, stamps));
    reason = 'tier-failed';
    const plan = planFor(flight, item.value);
    const packed = leases && change.packed[leases.tier.index];
    // The shared tier goes first: only it knows whether another process has written since.
    const committing = packed && flight.lease && leases.commit(flight, flight.lease, packed);
    const extending = tokens && extend(tokens, stack.longestLife(item.ttl, policy), committing);
    if (extending) background.track(extending);

    let stored: Promise<void> | undefined;
    if (committing === undefined) {
      if (leases !== undefined) missedShared(flight, leases.tier, leases.tier.failureOf(key));
      stored = store(flight, change, plan);
    } else {
      const shared = leases?.tier as RemoteTier;
      if (flight.core.behind) recheckBehind(flight, plan, packed as Packed, committing);
      if (waitsForShared(flight, shared)) {
        const outcome = await committing;
        if (!committed(flight, shared, outcome, plan)) return { reason: flight.lostReason };
        plan.skipPublish = outcome === 'filled';
        stored = store(flight, change, plan);
      } else stored = storeOnTrust(flight, shared, change, plan, committing);
    }
    if (stored !== undefined) await stored;

    if (extending && !policy.nonBlocking && !stack.shared?.failing) await extending;
    observer.wrote(key, item.value);
    if (hooks) {
      await flight.awaitHook(hooks.afterStore(item)).catch((late) => observer.loadError(key, late));
    }
    return (change.packed[0] ?? change.packed.find(Boolean))?.entry.expires ?? Date.now();
  } catch (error) {
    observer.wrote(key, loaded.value, error);
    observer.loadError(key, error);
    if (error instanceof ValueError || error instanceof ArgumentError) reason = 'unstorable';
    else if (error instanceof LoadError && error.code === 'LOAD_TIMEOUT') reason = 'timeout';
    return { reason, error };
  }
}

/** Reports a load that was not stored, and deletes the value that it has outdated all the same. */
export function dropOutdated(
  flight: Flight,
  { value }: Loaded,
  { reason, error }: NotStored,
): Promise<void> | undefined {
  const { key, state } = flight;
  const { observer, writer } = flight.core;
  if (!flight.missedTier) observer.notStored(key, reason, error);
  if (reason === 'tag-invalidated' || reason === 'superseded') flight.releaseLease(false);
  const isGone = value === undefined && !flight.skipped && flight.previous;
  if (!flight.forced && !isGone) return undefined;
  // The write that superseded it has removed that value. A tag's invalidation may not have.
  const byTag = flight.lostReason === 'tag-invalidated';
  if (flight.lost === 'outdated' && (!byTag || state.flight?.forced)) return undefined;
  const plan = replacement(undefined, flight.policy.nonBlocking);
  return writer.write([deletionOf(key)], plan)?.catch(ignore);
}

/** A flight that only suspects a newer write can still ask its lease. */
function mayStore({ lost, lease }: Flight): boolean {
  return lost === undefined || (lost === 'suspect' && lease !== undefined);
}

function planFor(flight: Flight, value: unknown): Plan {
  const { key, forced, policy, renews } = flight;
  const { busRelay, observer, stack, unleased } = flight.core;
  let tiers = unleased;
  if (renews !== undefined && !policy.refreshAllStores && busRelay === undefined) {
    const last = Math.max(renews.tier.index, stack.shared?.driver.leases ? stack.shared.index : 0);
    tiers = tiers.filter((tier) => tier.index <= last);
  }
  return {
    tiers,
    nonBlocking: policy.nonBlocking,
    followUp: true,
    skipPublish: false,
    // Unless the load was forced it outdates nothing, so a tier may miss it.
    bestEffort: !forced,
    onStored: observer.onStored(key, value),
    onFailed: (error) => missedTier(flight, error),
  };
}

/** The tokens get the entry's life only now, so that a load which stores nothing leaves none for long. */
async function extend(tokens: CheckedTokens, life: number, committing?: Promise<Outcome>) {
  if ((await committing) !== false) await tokens.extend(life);
}

function waitsForShared({ key, lost, policy }: Flight, shared: RemoteTier): boolean {
  if (shared.failureOf(key) !== undefined) return false;
  return !policy.nonBlocking || shared.index === 0 || lost !== undefined;
}

/** Takes the shared tier's answer. Returns false if it was that a write came first. */
function committed(flight: Flight, shared: RemoteTier, outcome: Outcome, plan: Plan): boolean {
  if (outcome instanceof Error) missedShared(flight, shared, outcome);
  else if (outcome !== false) plan.onStored?.(shared);
  return outcome !== false;
}

function missedShared(flight: Flight, shared: RemoteTier, error: Error | undefined): void {
  if (flight.forced) {
    shared.outbox.owe(flight.key);
    flight.core.writer.announceMissed(shared, flight.key);
  }
  missedTier(flight, error);
}

/** The other tiers keep the value. It is reported once, however many tiers miss it. */
function missedTier(flight: Flight, error: Error | undefined): void {
  if (flight.missedTier !== undefined) return;
  flight.missedTier = { error };
  flight.core.observer.notStored(flight.key, 'tier-failed', error);
}

/** Writes the tiers that take a load without a lease. */
function store(flight: Flight, change: Change, plan: Plan): Promise<void> | undefined {
  const { keys, writer } = flight.core;
  if (flight.lost !== undefined) {
    announce(flight);
    return forgetCopies(flight, plan);
  }
  // A read that began earlier must not copy the older value over this one.
  keys.supersedeReads(flight.state, 'outdated');
  return writer.store([change], plan);
}

/** The caller does not wait for the shared tier, so the others are written before it answers. */
function storeOnTrust(
  flight: Flight,
  shared: RemoteTier,
  change: Change,
  plan: Plan,
  committing: Promise<Outcome>,
): Promise<void> | undefined {
  const { background, behind, keys, observer } = flight.core;
  const wasSuspect = flight.lost !== undefined;
  plan.skipPublish = behind === undefined;
  const stored = store(flight, change, plan);
  const watch = keys.watch(flight.key);
  const settle = (outcome: Outcome) => {
    const isStored = committed(flight, shared, outcome, plan);
    keys.unpin(watch.state);
    if (!isStored) observer.notStored(flight.key, 'superseded');
    // Only now, or others would drop their copies and fetch the old value again. A forced commit
    // that was refused has deleted that value.
    if (isStored ? outcome !== 'filled' : flight.forced) announce(flight);
    const raced = wasSuspect || watch.lost !== undefined;
    return isStored && !raced ? undefined : forgetCopies(flight, plan);
  };
  background.track(committing.then(settle));
  return stored;
}

/** Tells a separate bus of a commit that the writer has not passed on. */
function announce({ core, key }: Flight): void {
  for (const sent of core.busRelay?.send([key]) ?? []) core.background.keepAlive(sent);
}

/**
 * For a commit that raced with another write. A process does not hear its own announcement, so
 * an older copy that it fetched meanwhile would stay.
 */
function forgetCopies({ core, key }: Flight, { tiers }: Plan): Promise<void> | undefined {
  core.keys.supersede(key, 'suspect');
  return core.writer.store([deletionOf(key)], dropCopies(tiers))?.catch(ignore);
}

/** Has each tier behind the shared one checked against it, once both have the value. */
function recheckBehind(flight: Flight, plan: Plan, ours: Packed, committing: Promise<unknown>) {
  const { background, behind } = flight.core;
  const { onStored } = plan;
  plan.onStored = (tier: StackedTier) => {
    onStored?.(tier);
    if (behind === undefined || tier.index <= behind.tier.index) return;
    background.track(committing.then(() => behind.recheck(tier, flight.key, ours)).catch(ignore));
  };
}
