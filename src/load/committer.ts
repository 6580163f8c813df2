import type { Lease, Leases } from '../consistency/leases.js';
import type { CheckedTokens, Tags } from '../consistency/tags.js';
import { draftOf, lifeOf } from '../policy/draft.js';
import type { Policy } from '../policy/policy.js';
import type { RemoteTier } from '../remote/tier.js';
import type { Background } from '../stack/background.js';
import type { InFlightTable } from '../stack/in-flight.js';
import { type Change, deletionOf, type Stack, type StackedTier } from '../stack/stack.js';
import {
  dropCopies,
  loadedValue,
  replacement,
  unpublished,
  type WritePlan,
} from '../stack/write-plan.js';
import type { Writer } from '../stack/writer.js';
import { ArgumentError, ignore, ValueError } from '../support/errors.js';
import type { Entry, TagStamp } from '../tier/entry.js';
import type { Outcome, Packed } from '../tier/operations.js';
import type { Flight } from './flight.js';
import type { NotStoredReason } from './reasons.js';
import type { Loaded, LoadObserver } from './request.js';

export interface CommitterParts {
  readonly stack: Stack;
  readonly inFlight: InFlightTable<Flight>;
  readonly writer: Writer;
  readonly background: Background;
  readonly tags: Tags;
  readonly leases: Leases | undefined;
  readonly observer: LoadObserver;
  /** Whether a separate bus tells other processes of writes. */
  readonly hasBus: boolean;
}

/** When the stored value turns stale, or why it was not stored. */
export type Stored = number | { readonly reason: NotStoredReason; readonly error?: unknown };

/** Stores what a flight has loaded, unless something newer was written meanwhile. */
export class LoadCommitter {
  readonly #parts: CommitterParts;
  /** Every tier, but for one that takes a load only under a lease. */
  readonly #tiers: readonly StackedTier[];

  constructor(parts: CommitterParts) {
    this.#parts = parts;
    this.#tiers = parts.stack.tiers.filter((tier) => tier !== parts.leases?.tier);
  }

  /** `policy` is the flight's, with what its loader has decided. Never rejects. */
  async commit(
    flight: Flight,
    loaded: Loaded,
    policy: Policy,
    stamps?: readonly TagStamp[],
  ): Promise<Stored> {
    const { key, request } = flight;
    const { background, leases, observer, stack, tags } = this.#parts;
    let reason: NotStoredReason = 'not-cacheable';
    try {
      if (!mayStore(flight)) return { reason: flight.lostReason };
      const item = request.hooks ? await request.hooks.beforeStore(loaded) : loaded;
      const tokens = stamps && (await tags.check(stamps));
      if (tokens === false) return { reason: 'tag-invalidated' };
      if (!mayStore(flight)) return { reason: flight.lostReason };

      reason = 'unstorable';
      const change = stack.prepare(key, draftOf(item.value, item.ttl, policy, stamps));
      reason = 'tier-failed';
      let plan = this.#planFor(flight, item.value);
      const { lease } = flight;
      const packed = leases && change.packed[leases.tier.index];
      // The shared tier goes first: only it knows whether another process has written since.
      const committing = leases && lease && packed && leases.commit(flight, lease, packed);
      const extending =
        tokens && extendIfStored(tokens, lifeOf(stack, item.ttl, policy), committing);
      if (extending) background.track(extending);
      if (committing) {
        if (leases.tier !== stack.slowest) plan = this.#rechecking(plan, key, packed, committing);
        if (!this.#waitsForCommit(flight, leases.tier)) {
          await this.#storeOnTrust(flight, lease, change, plan, committing);
        } else {
          const outcome = await committing;
          this.#committed(flight, lease, outcome, plan);
          if (outcome === false) return { reason: flight.lostReason };
          if (outcome === 'filled') plan = unpublished(plan);
          const stored = this.#store(flight, change, plan);
          if (stored !== undefined) await stored;
        }
      } else {
        if (leases !== undefined) this.#missedShared(flight, leases.tier.failureOf(key));
        const stored = this.#store(flight, change, plan);
        if (stored !== undefined) await stored;
      }
      if (extending && !policy.nonBlocking && !stack.shared?.failing) await extending;
      observer.wrote(key, item.value);
      if (request.hooks) await request.hooks.afterStore(item);
      return change.packed.find((each) => each !== undefined)?.entry.expires ?? Date.now();
    } catch (error) {
      observer.wrote(key, loaded.value, error);
      observer.loadError(key, error);
      const badValue = error instanceof ValueError || error instanceof ArgumentError;
      return { reason: badValue ? 'unstorable' : reason, error };
    }
  }

  /** Deletes the value that a load has outdated, but did not replace. */
  drop({ key, lost, lostReason, policy }: Flight): Promise<void> | undefined {
    const { inFlight, writer } = this.#parts;
    // The write that superseded it has removed that value. A tag's invalidation may not have.
    if (
      lost === 'outdated' &&
      (lostReason !== 'tag-invalidated' || inFlight.flightOf(key)?.forced)
    ) {
      return undefined;
    }
    return writer
      .write([deletionOf(key)], replacement(undefined, policy.nonBlocking))
      ?.catch(ignore);
  }

  #planFor(flight: Flight, value: unknown): WritePlan {
    const { key, forced, policy, renews } = flight;
    const { hasBus, observer, stack } = this.#parts;
    let tiers = this.#tiers;
    if (renews !== undefined && !policy.refreshAllStores && !hasBus) {
      const last = Math.max(
        renews.tier.index,
        stack.shared?.driver.leases ? stack.shared.index : 0,
      );
      tiers = tiers.filter((tier) => tier.index <= last);
    }
    const onFailed =
      stack.asyncTiers.length > 0 ? (error: Error) => this.#missedTier(flight, error) : undefined;
    return loadedValue(tiers, policy.nonBlocking, forced, observer.onStored(key, value), onFailed);
  }

  #waitsForCommit({ key, lost, policy }: Flight, shared: RemoteTier): boolean {
    if (shared.failureOf(key) !== undefined) return false;
    return !policy.nonBlocking || shared.index === 0 || lost !== undefined;
  }

  #committed(flight: Flight, lease: Lease, outcome: Outcome, plan: WritePlan): void {
    const leases = this.#parts.leases as Leases;
    leases.committed(lease, outcome);
    if (outcome instanceof Error) this.#missedShared(flight, outcome);
    else if (outcome !== false) plan.onStored?.(leases.tier);
  }

  #missedShared(flight: Flight, error: Error | undefined): void {
    const { leases, writer } = this.#parts;
    if (flight.forced && leases !== undefined) {
      leases.tier.outbox.owe(flight.key);
      writer.announceMissed(leases.tier, flight.key);
    }
    this.#missedTier(flight, error);
  }

  /** The other tiers keep the value. It is reported once, however many tiers miss it. */
  #missedTier(flight: Flight, error: Error | undefined): void {
    if (flight.missedTier !== undefined) return;
    flight.missedTier = { error };
    this.#parts.observer.notStored(flight.key, 'tier-failed', error);
  }

  #store(flight: Flight, change: Change, plan: WritePlan): Promise<void> | undefined {
    const { inFlight, writer } = this.#parts;
    if (flight.lost !== undefined) {
      writer.announce(change.key);
      return this.#forgetCopies(change.key, plan);
    }
    // A read that began earlier must not copy the older value over this one.
    inFlight.supersedeReads(change.key, 'outdated');
    return writer.store([change], plan);
  }

  /** The caller does not wait for the shared tier, so the others are written before it answers. */
  #storeOnTrust(
    flight: Flight,
    lease: Lease,
    change: Change,
    plan: WritePlan,
    committing: Promise<Outcome>,
  ): Promise<void> | undefined {
    const { background, inFlight, leases, observer, stack, writer } = this.#parts;
    const { key, lost } = flight;
    const isLast = leases?.tier === stack.slowest;
    const stored = this.#store(flight, change, isLast ? unpublished(plan) : plan);
    const guard = inFlight.guardRead(key);
    background.track(
      committing.then((outcome) => {
        this.#committed(flight, lease, outcome, plan);
        inFlight.endRead(guard);
        if (outcome === false) observer.notStored(key, 'superseded');
        // Only now, or others would drop their copies and fetch the old value again. A forced
        // commit that was refused has deleted that value.
        if (outcome === false ? flight.forced : outcome !== 'filled') writer.announce(key);
        return outcome !== false && !lost && !guard.lost
          ? undefined
          : this.#forgetCopies(key, plan);
      }),
    );
    return stored;
  }

  /**
   * For a commit that raced with another write. A process does not hear its own announcement, so
   * an older copy that it fetched meanwhile would stay.
   */
  #forgetCopies(key: string, { tiers }: WritePlan): Promise<void> | undefined {
    const { inFlight, writer } = this.#parts;
    inFlight.supersede(key, 'suspect');
    return writer.store([deletionOf(key)], dropCopies(tiers))?.catch(ignore);
  }

  /**
   * No lease guards a tier behind the shared one, so the value may land there just after another
   * process's write. If so, the shared tier no longer has it, and it is taken back.
   */
  #rechecking(plan: WritePlan, key: string, ours: Packed, committing: Promise<unknown>): WritePlan {
    const { background, leases, writer } = this.#parts;
    const shared = (leases as Leases).tier;
    const recheck = async (behind: StackedTier): Promise<void> => {
      await committing;
      const current = await shared.read(key);
      if (current instanceof Error) return;
      if (current !== undefined && isSameEntry(shared, key, current, ours)) return;
      // After a delete, someone may have copied the value forward again, so this one is announced.
      const takeBack = current === undefined ? replacement([behind], true) : dropCopies([behind]);
      await writer.store([deletionOf(key)], takeBack);
    };
    const onStored = (tier: StackedTier): void => {
      plan.onStored?.(tier);
      if (tier.index > shared.index) background.track(recheck(tier).catch(ignore));
    };
    return { ...plan, onStored };
  }
}

/** The tokens get the entry's life only now, so that a load which stores nothing leaves none for long. */
async function extendIfStored(tokens: CheckedTokens, life: number, committing?: Promise<Outcome>) {
  if ((await committing) !== false) await tokens.extend(life);
}

/** A flight that only suspects a newer write can still ask its lease. */
function mayStore({ ended, lost, lease }: Flight): boolean {
  return !ended && (lost === undefined || (lost === 'suspect' && lease !== undefined));
}

/** Entries without a TTL have the same expiry, so their stored forms are compared too. */
function isSameEntry(tier: RemoteTier, key: string, entry: Entry, ours: Packed): boolean {
  if (entry.expires !== ours.entry.expires) return false;
  if (ours.text === undefined) return entry === ours.entry;
  return tier.driver.pack(key, entry).text === ours.text;
}
