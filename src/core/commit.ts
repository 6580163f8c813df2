import { draftOf, isCacheable } from '../policy/draft.js';
import type { RemoteTier } from '../remote/tier.js';
import { ArgumentError, ignore, LoadError, ValueError } from '../support/errors.js';
import type { TagStamp } from '../tier/entry.js';
import type { Outcome, Packed } from '../tier/operations.js';
import type { Loaded } from './callers.js';
import type { Flight } from './flight.js';
import type { Watch } from './keys.js';
import type { NotStoredReason } from './observer.js';
import { type Change, deletionOf, type StackedTier } from './stack.js';
import type { CheckedTokens } from './tags.js';
import { dropCopies, replacement, type WritePlan } from './write.js';

/**
 * Stores what a flight has loaded, unless something newer was written meanwhile. Its steps are
 * `approve`, `send`, `keep` and `finish`, and each returns what is to be waited for, if anything. It
 * is also the plan by which the tiers that take no lease are written.
 */
export class Commit implements WritePlan {
  /** Why the value is not stored, once that is known. */
  refusal: NotStoredReason | undefined;
  /** What was thrown, or else why a tier failed to take the value. */
  error: unknown;
  threw = false;
  /** When the stored value turns stale. */
  expires = 0;
  tiers: readonly StackedTier[];
  readonly nonBlocking: boolean;
  readonly followUp = true;
  /** Unless the load was forced it outdates nothing, so a tier may miss it. */
  readonly bestEffort: boolean;
  skipPublish = false;
  onStored: WritePlan['onStored'];
  readonly #flight: Flight;
  readonly #loaded: Loaded;
  /** The value and TTL as the hooks have left them. */
  #item: Loaded;
  #stamps: readonly TagStamp[] | undefined;
  #tokens: CheckedTokens | undefined;
  #change: Change | undefined;
  #committing: Promise<Outcome> | undefined;
  /** Begun as a suspect flight's commit is sent. If that passes, what was heard before it was older. */
  #sinceSent: Watch | undefined;
  #extending: Promise<unknown> | undefined;
  /** What a failure of the step under way would mean. */
  #failsAs: NotStoredReason = 'not-cacheable';
  #missedTier = false;

  /** Throws if `shouldCache` does. */
  constructor(flight: Flight, loaded: Loaded, stamps: readonly TagStamp[] | undefined) {
    const { core, decided, skipped } = flight;
    this.#flight = flight;
    this.#loaded = this.#item = loaded;
    this.#stamps = stamps;
    this.tiers = core.unleased;
    this.nonBlocking = decided.nonBlocking;
    this.bestEffort = !flight.forced;
    if (skipped || decided.ttl === 0) this.refusal = 'skipped';
    else if (isCacheable(loaded.value, decided)) this.#checkLost();
    else this.refusal = loaded.value === undefined ? 'undefined' : 'not-cacheable';
  }

  /** Runs the hooks, and checks that no tag was invalidated during the load. */
  approve(): Promise<void> | undefined {
    const flight = this.#flight;
    const { hooks } = flight.request;
    if (this.refusal || (hooks === undefined && this.#stamps === undefined)) return undefined;
    const approve = async (): Promise<void> => {
      if (hooks) this.#item = await flight.awaitHook(hooks.beforeStore(this.#loaded));
      const tokens = this.#stamps && (await flight.core.tags.check(this.#stamps));
      if (tokens === false) this.refusal = 'tag-invalidated';
      else this.#tokens = tokens;
    };
    return approve();
  }

  /** The shared tier goes first: only it knows whether another process has written since. */
  send(): Promise<Outcome> | undefined {
    if (this.refusal || this.#checkLost()) return undefined;
    const flight = this.#flight;
    const { key, lease, decided, renews } = flight;
    const { background, behind, busRelay, leases, observer, stack } = flight.core;
    const { value, ttl } = this.#item;
    this.#failsAs = 'unstorable';
    const change = stack.prepare(key, draftOf(value, ttl, decided, this.#stamps));
    this.#change = change;
    this.#failsAs = 'tier-failed';
    this.expires = (change.packed[0] ?? change.packed.find(Boolean))?.entry.expires ?? Date.now();
    this.onStored = observer.onStored(key, value);
    if (renews !== undefined && !decided.refreshAllStores && busRelay === undefined) {
      const last = Math.max(
        renews.tier.index,
        stack.shared?.driver.leases ? stack.shared.index : 0,
      );
      this.tiers = this.tiers.filter((tier) => tier.index <= last);
    }

    const packed = leases && change.packed[leases.tier.index];
    const isHandedBack = flight.forced && leases?.tier.closing && lease?.at === -1;
    const committing =
      packed && lease && !isHandedBack ? leases.commit(flight, lease, packed) : undefined;
    this.#committing = committing;
    if (this.#tokens !== undefined) {
      this.#extending = extend(this.#tokens, stack.longestLife(ttl, decided), committing);
      background.track(this.#extending);
    }
    if (leases === undefined || committing === undefined) return undefined;
    if (behind !== undefined) this.#recheckBehind(packed as Packed, committing);
    const mustWait = !this.nonBlocking || leases.tier.index === 0 || flight.lost !== undefined;
    if (!mustWait || leases.tier.failureOf(key) !== undefined) return undefined;
    if (flight.lost !== undefined) this.#sinceSent = flight.core.keys.watch(key);
    return committing;
  }

  /** Writes the other tiers. `outcome` is the shared tier's answer, if that was waited for. */
  keep(outcome: Outcome | undefined): Promise<void> | undefined {
    const { core, key, forced, lostReason } = this.#flight;
    const change = this.#change;
    const shared = core.leases?.tier;
    const since = this.#sinceSent;
    if (since !== undefined) core.keys.unpin(since.state);
    if (change === undefined || shared === undefined) return change && this.#store(change);
    if (this.#committing === undefined && forced && shared.closing) {
      // No repair will follow, so `finish` deletes the value that this one was to replace.
      this.refusal = 'closed';
      return undefined;
    }
    if (this.#committing === undefined) this.#missedShared(shared, shared.failureOf(key));
    else if (outcome === undefined) return this.#storeOnTrust(shared, change, this.#committing);
    else if (!this.#isStored(shared, outcome)) {
      this.refusal = lostReason;
      return undefined;
    }
    this.skipPublish = outcome === 'filled';
    const isNewest = since !== undefined && !since.lost && !(outcome instanceof Error);
    if (!isNewest) return this.#store(change);
    core.keys.supersede(key, 'suspect');
    return core.writer.store([change], this);
  }

  /** Notes that an earlier step has thrown. */
  failed(error: unknown): void {
    const { core, key } = this.#flight;
    core.observer.wrote(key, this.#loaded.value, error);
    core.observer.loadError(key, error);
    this.error = error;
    this.threw = true;
    if (error instanceof ValueError || error instanceof ArgumentError) this.refusal = 'unstorable';
    else if (error instanceof LoadError && error.code === 'LOAD_TIMEOUT') this.refusal = 'timeout';
    else this.refusal = this.#failsAs;
  }

  /** Reports the outcome. Never rejects. */
  finish(): Promise<void> | undefined {
    const flight = this.#flight;
    const { key, core, request } = flight;
    if (this.refusal !== undefined) return this.#dropOutdated(this.refusal);
    const extending = this.#extending;
    if (extending !== undefined && !this.nonBlocking && !core.stack.shared?.failing) {
      this.#extending = undefined;
      return extending.then(() => this.finish());
    }
    core.observer.wrote(key, this.#item.value);
    const hooked = request.hooks && flight.awaitHook(request.hooks.afterStore(this.#item));
    return hooked?.catch((late) => core.observer.loadError(key, late));
  }

  /** The other tiers keep the value. It is reported once, however many tiers miss it. */
  onFailed(error: Error | undefined): void {
    if (this.#missedTier) return;
    this.#missedTier = true;
    this.error ??= error;
    this.#flight.core.observer.notStored(this.#flight.key, 'tier-failed', error);
  }

  /** A flight that only suspects a newer write can still ask its lease. Returns the refusal. */
  #checkLost(): NotStoredReason | undefined {
    const { lost, lease, lostReason } = this.#flight;
    if (lost === 'outdated' || (lost === 'suspect' && !lease)) this.refusal = lostReason;
    return this.refusal;
  }

  /** Takes the shared tier's answer. False if it was that a write came first. */
  #isStored(shared: RemoteTier, outcome: Outcome): boolean {
    if (outcome instanceof Error) this.#missedShared(shared, outcome);
    else if (outcome !== false) this.onStored?.(shared);
    return outcome !== false;
  }

  #missedShared(shared: RemoteTier, error: Error | undefined): void {
    const { core, key, forced } = this.#flight;
    shared.driver.missed?.(key);
    if (forced) {
      shared.outbox.owe(key);
      core.writer.announceMissed(shared, key);
    }
    this.onFailed(error);
  }

  /** Writes the tiers that take a load without a lease. */
  #store(change: Change): Promise<void> | undefined {
    const { core, lost, state } = this.#flight;
    if (lost !== undefined) {
      this.#announce();
      return this.#forgetCopies();
    }
    // A read that began earlier must not copy the older value over this one.
    core.keys.supersedeReads(state, 'outdated');
    return core.writer.store([change], this);
  }

  /** The caller does not wait for the shared tier, so the others are written before it answers. */
  #storeOnTrust(shared: RemoteTier, change: Change, committing: Promise<Outcome>) {
    const { core, key, lost, forced } = this.#flight;
    this.skipPublish = core.behind === undefined;
    const stored = this.#store(change);
    const watch = core.keys.watch(key);
    const settle = (outcome: Outcome) => {
      const isStored = this.#isStored(shared, outcome);
      core.keys.unpin(watch.state);
      if (!isStored) core.observer.notStored(key, 'superseded');
      // Only now, or others would drop their copies and fetch the old value again. A forced commit
      // that was refused has deleted that value.
      if (isStored ? outcome !== 'filled' : forced) this.#announce();
      return isStored && !lost && !watch.lost ? undefined : this.#forgetCopies();
    };
    core.background.track(committing.then(settle));
    return Promise.resolve(stored);
  }

  /** Tells a separate bus of a commit that the writer has not passed on. */
  #announce(): void {
    const { core, key } = this.#flight;
    for (const sent of core.busRelay?.send([key]) ?? []) core.background.keepAlive(sent);
  }

  /**
   * For a commit that raced with another write. A process does not hear its own announcement, so
   * an older copy that it fetched meanwhile would stay.
   */
  #forgetCopies(): Promise<void> | undefined {
    const { core, key } = this.#flight;
    core.keys.supersede(key, 'suspect');
    return core.writer.store([deletionOf(key)], dropCopies(this.tiers))?.catch(ignore);
  }

  /** Has each tier behind the shared one checked against it, once both have the value. */
  #recheckBehind(ours: Packed, committing: Promise<unknown>): void {
    const { background, behind } = this.#flight.core;
    const { onStored } = this;
    this.onStored = (tier) => {
      onStored?.(tier);
      if (behind === undefined || tier.index <= behind.tier.index) return;
      const recheck = () => behind.recheck(tier, this.#flight.key, ours);
      background.track(committing.then(recheck).catch(ignore));
    };
  }

  /** Deletes the value that a load has outdated, but did not replace. */
  #dropOutdated(reason: NotStoredReason): Promise<void> | undefined {
    const flight = this.#flight;
    const { core, key } = flight;
    if (flight.ended) return undefined;
    if (!this.#missedTier) core.observer.notStored(key, reason, this.error);
    if (reason === 'tag-invalidated' || reason === 'superseded') flight.releaseLease(false);
    const isGone = this.#loaded.value === undefined && !flight.skipped && flight.previous;
    if (!flight.forced && !isGone) return undefined;
    // The write that superseded it has removed that value. A tag's invalidation may not have.
    const byTag = flight.lostReason === 'tag-invalidated';
    if (flight.lost === 'outdated' && (!byTag || core.keys.get(key)?.flight?.forced))
      return undefined;
    const plan = replacement(undefined, this.nonBlocking);
    return core.writer.write([deletionOf(key)], plan)?.catch(ignore);
  }
}

/** The tokens get the entry's life only now, so that a load which stores nothing leaves none for long. */
async function extend(tokens: CheckedTokens, life: number, committing?: Promise<Outcome>) {
  if ((await committing) !== false) await tokens.extend(life);
}
