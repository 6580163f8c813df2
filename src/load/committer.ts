import type { Lease, Leases } from '../consistency/leases.js';
import type { Tags } from '../consistency/tags.js';
import { draftOf, lifeOf } from '../policy/draft.js';
import type { ResilientTier } from '../resilience/resilient-tier.js';
import type { InFlightTable } from '../stack/in-flight.js';
import type { Change, Stack, StackedTier } from '../stack/stack.js';
import type { WritePlan, Writer } from '../stack/writer.js';
import { ignore } from '../support/errors.js';
import type { Entry, TagStamp } from '../tier/entry.js';
import type { Flight } from './flight.js';
import type { Loaded, LoadObserver } from './request.js';

export interface LoadCommitterParts {
  readonly stack: Stack;
  readonly inFlight: InFlightTable<Flight>;
  readonly writer: Writer;
  readonly tags: Tags;
  readonly leases: Leases | undefined;
  readonly observer: LoadObserver;
  /** Whether other processes are told of writes. */
  readonly announces: boolean;
}

/** Stores what a flight has loaded, unless something newer was written meanwhile (G1, G5). */
export class LoadCommitter {
  readonly #parts: LoadCommitterParts;
  /** Every tier, but for one that takes a load only under a lease. */
  readonly #tiers: readonly StackedTier[];

  constructor(parts: LoadCommitterParts) {
    this.#parts = parts;
    this.#tiers = parts.stack.tiers.filter((tier) => tier !== parts.leases?.tier);
  }

  /** Resolves to when the value turns stale, or to undefined if it was not stored. Never rejects. */
  async keep(
    flight: Flight,
    loaded: Loaded,
    stamps?: readonly TagStamp[],
  ): Promise<number | undefined> {
    const { key, policy, request } = flight;
    const { observer, stack, tags } = this.#parts;
    try {
      if (!mayStore(flight)) return undefined;
      const item = request.hooks ? await request.hooks.beforeStore(loaded) : loaded;
      if (stamps && !(await tags.confirm(stamps, lifeOf(stack, item.ttl, policy))))
        return undefined;
      if (!mayStore(flight)) return undefined;

      const change = stack.prepare(key, draftOf(item.value, item.ttl, policy, stamps));
      const plan: WritePlan = {
        tiers: this.#tiersFor(flight),
        nonBlocking: policy.nonBlocking,
        strict: false,
        optional: !policy.forceRefresh,
        followUp: true,
        onStored: observer.onStored(key, item.value),
      };
      if (flight.lease === undefined) await this.#store(flight, change, plan);
      else if (!(await this.#commit(flight, flight.lease, change, plan))) return undefined;
      observer.wrote(key, item.value);
      if (request.hooks) await request.hooks.afterStore(item);
      return change.packed.find((packed) => packed !== undefined)?.entry.expires;
    } catch (error) {
      observer.wrote(key, loaded.value, error);
      observer.loadError(key, error);
      return undefined;
    }
  }

  /** Deletes the value that a load has outdated, but did not replace. */
  drop({ key, lost, policy }: Flight): Promise<void> | undefined {
    if (lost === 'outdated') return undefined;
    const plan = { nonBlocking: policy.nonBlocking, strict: false, followUp: true };
    return this.#parts.writer.write([{ key, packed: [] }], plan)?.catch(ignore);
  }

  #store(flight: Flight, change: Change, plan: WritePlan): Promise<void> | undefined {
    const { inFlight, leases, writer } = this.#parts;
    if (flight.lost !== undefined) {
      writer.announce(change.key);
      return this.#forgetCopies(change.key, plan);
    }
    // A read that began earlier must not copy the older value over this one.
    inFlight.supersedeReads(change.key, 'outdated');
    if (flight.policy.forceRefresh && flight.lease === undefined) leases?.tier.missed(change.key);
    return writer.store([change], plan);
  }

  /**
   * For a commit that raced with another write. A process does not hear its own announcement, so
   * an older copy that it fetched meanwhile would stay.
   */
  #forgetCopies(key: string, { tiers }: WritePlan): Promise<void> | undefined {
    const { inFlight, writer } = this.#parts;
    inFlight.supersede(key, 'suspect');
    const plan = { tiers, nonBlocking: true, strict: false, quiet: true, followUp: true };
    return writer.store([{ key, packed: [] }], plan)?.catch(ignore);
  }

  /** The shared tier goes first: only it knows whether another process has written since. */
  async #commit(flight: Flight, lease: Lease, change: Change, asked: WritePlan): Promise<boolean> {
    const { inFlight, leases, stack, writer } = this.#parts;
    const { key } = change;
    const packed = leases && change.packed[leases.tier.index];
    if (leases === undefined || packed === undefined) return false;
    const shared = leases.tier;
    const committed = leases.commit(lease, packed).then((outcome) => {
      if (outcome === true) asked.onStored?.(shared);
      else if (outcome !== false && flight.policy.forceRefresh) shared.missed(key);
      return outcome !== false;
    });
    const onStored = (tier: StackedTier): void => {
      asked.onStored?.(tier);
      if (tier.index < shared.index) return;
      writer.track(committed.then(() => this.#recheck(key, packed.entry, shared, tier)));
    };
    const plan = shared === stack.slowest ? asked : { ...asked, onStored };
    if (!shared.failing && (!plan.nonBlocking || shared.index === 0 || flight.lost !== undefined)) {
      if (!(await committed)) return false;
      const stored = this.#store(flight, change, plan);
      if (stored !== undefined) await stored;
      return true;
    }
    // The caller does not wait for the shared tier, so the others are written on trust.
    const stored = this.#store(flight, change, plan);
    const guard = inFlight.guardRead(key);
    const { lost } = flight;
    writer.track(
      committed.then((accepted) => {
        inFlight.endRead(guard);
        // A bus was told before the commit landed, and others may have fetched the old value again.
        if (accepted) writer.announce(key);
        return accepted && !lost && !guard.lost ? undefined : this.#forgetCopies(key, plan);
      }),
    );
    await stored;
    return true;
  }

  /**
   * No lease guards a tier behind the shared one, so the value may have landed there just after
   * another process's write. If so, the shared tier no longer has it.
   */
  async #recheck(
    key: string,
    stored: Entry,
    shared: ResilientTier,
    behind: StackedTier,
  ): Promise<void> {
    const current = await shared.read(key);
    if (current instanceof Error || current?.expires === stored.expires) return;
    // After a delete, someone may have copied the value forward again, so this one is announced.
    const plan = {
      tiers: [behind],
      nonBlocking: true,
      strict: false,
      quiet: current !== undefined,
    };
    await this.#parts.writer.store([{ key, packed: [] }], plan);
  }

  #tiersFor({ renews, policy }: Flight): readonly StackedTier[] {
    const { announces, stack } = this.#parts;
    if (renews === undefined || policy.refreshAllStores || announces) return this.#tiers;
    const last = Math.max(renews.tier.index, stack.shared?.driver.leases ? stack.shared.index : 0);
    return this.#tiers.filter((tier) => tier.index <= last);
  }
}

/** A flight that only suspects a newer write can still ask its lease. */
function mayStore({ ended, lost, lease }: Flight): boolean {
  return !ended && (lost === undefined || (lost === 'suspect' && lease !== undefined));
}
