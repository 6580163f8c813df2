import type { Lease, Leases } from '../coherence/leases.js';
import type { Tags } from '../coherence/tags.js';
import { ignore } from '../support/errors.js';
import type { Claims } from '../tiers/claims.js';
import type { Entry, TagStamp } from '../tiers/entry.js';
import type { Link } from '../tiers/link.js';
import type { Change, Slot, Stack } from '../tiers/stack.js';
import type { WritePlan, Writer } from '../tiers/writer.js';
import { draftOf, lifeOf } from './draft.js';
import type { Flight } from './flight.js';
import type { Loaded, LoadObserver } from './request.js';

export interface KeeperParts {
  readonly stack: Stack;
  readonly claims: Claims<Flight>;
  readonly writer: Writer;
  readonly tags: Tags;
  readonly leases: Leases | undefined;
  readonly observer: LoadObserver;
  /** Whether other processes are told of writes. */
  readonly announces: boolean;
}

/** Stores what a flight has loaded, unless something newer was written meanwhile (G1, G5). */
export class Keeper {
  readonly #parts: KeeperParts;
  /** Every tier, but for one that takes a load only under a lease. */
  readonly #slots: readonly Slot[];

  constructor(parts: KeeperParts) {
    this.#parts = parts;
    this.#slots = parts.stack.slots.filter((slot) => slot !== parts.leases?.link);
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
        slots: this.#slotsFor(flight),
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
    const { claims, leases, writer } = this.#parts;
    if (flight.lost !== undefined) {
      writer.announce(change.key);
      return this.#forgetCopies(change.key, plan);
    }
    // A read that began earlier must not copy the older value over this one.
    claims.oustReads(change.key, 'outdated');
    if (flight.policy.forceRefresh && flight.lease === undefined) leases?.link.missed(change.key);
    return writer.store([change], plan);
  }

  /**
   * For a commit that raced with another write. A process does not hear its own announcement, so
   * an older copy that it fetched meanwhile would stay.
   */
  #forgetCopies(key: string, { slots }: WritePlan): Promise<void> | undefined {
    const { claims, writer } = this.#parts;
    claims.oust(key, 'suspect');
    const plan = { slots, nonBlocking: true, strict: false, quiet: true, followUp: true };
    return writer.store([{ key, packed: [] }], plan)?.catch(ignore);
  }

  /** The shared tier goes first: only it knows whether another process has written since. */
  async #commit(flight: Flight, lease: Lease, change: Change, asked: WritePlan): Promise<boolean> {
    const { claims, leases, stack, writer } = this.#parts;
    const { key } = change;
    const packed = leases && change.packed[leases.link.index];
    if (leases === undefined || packed === undefined) return false;
    const { link } = leases;
    const committed = leases.commit(lease, packed).then((outcome) => {
      if (outcome === true) asked.onStored?.(link);
      else if (outcome !== false && flight.policy.forceRefresh) link.missed(key);
      return outcome !== false;
    });
    const onStored = (slot: Slot): void => {
      asked.onStored?.(slot);
      if (slot.index < link.index) return;
      writer.track(committed.then(() => this.#recheck(key, packed.entry, link, slot)));
    };
    const plan = link === stack.slowest ? asked : { ...asked, onStored };
    if (!link.failing && (!plan.nonBlocking || link.index === 0 || flight.lost !== undefined)) {
      if (!(await committed)) return false;
      const stored = this.#store(flight, change, plan);
      if (stored !== undefined) await stored;
      return true;
    }
    // The caller does not wait for the shared tier, so the others are written on trust.
    const stored = this.#store(flight, change, plan);
    const mark = claims.mark(key);
    const { lost } = flight;
    writer.track(
      committed.then((accepted) => {
        claims.unmark(mark);
        // A bus was told before the commit landed, and others may have fetched the old value again.
        if (accepted) writer.announce(key);
        return accepted && !lost && !mark.lost ? undefined : this.#forgetCopies(key, plan);
      }),
    );
    await stored;
    return true;
  }

  /**
   * No lease guards a tier behind the shared one, so the value may have landed there just after
   * another process's write. If so, the shared tier no longer has it.
   */
  async #recheck(key: string, stored: Entry, shared: Link, behind: Slot): Promise<void> {
    const current = await shared.read(key);
    if (current instanceof Error || current?.expires === stored.expires) return;
    // After a delete, someone may have copied the value forward again, so this one is announced.
    const plan = {
      slots: [behind],
      nonBlocking: true,
      strict: false,
      quiet: current !== undefined,
    };
    await this.#parts.writer.store([{ key, packed: [] }], plan);
  }

  #slotsFor({ renews, policy }: Flight): readonly Slot[] {
    const { announces, stack } = this.#parts;
    if (renews === undefined || policy.refreshAllStores || announces) return this.#slots;
    const last = Math.max(renews.slot.index, stack.shared?.tier.leases ? stack.shared.index : 0);
    return this.#slots.filter((slot) => slot.index <= last);
  }
}

/** A flight that only suspects a newer write can still ask its lease. */
function mayStore({ ended, lost, lease }: Flight): boolean {
  return !ended && (lost === undefined || (lost === 'suspect' && lease !== undefined));
}
