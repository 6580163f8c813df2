import { ignore, TierError } from '../support/errors.js';
import type { Announcer } from './announcer.js';
import type { Claims } from './claims.js';
import type { Link } from './link.js';
import type { Outcome, Packed, WriteOperation } from './operations.js';
import type { Extent } from './pattern.js';
import type { Change, Slot, Stack } from './stack.js';
import { StoreThrew } from './tier.js';

/** Past this many keys a pattern delete counts by tier and not by distinct key. */
const MAX_COUNTED_KEYS = 100_000;

export interface WriteMode {
  /** Wait for the first tier only. */
  readonly nonBlocking: boolean;
  /** Reject for any failure of a tier that was waited for. */
  readonly strict: boolean;
}

export interface WritePlan extends WriteMode {
  /** The tiers to write. All of them by default. */
  readonly slots?: readonly Slot[];
  /** A copy or a loaded value: a tier that misses it needs no repair. */
  readonly optional?: boolean;
  /** Other processes need not hear of it. */
  readonly quiet?: boolean;
  /** The call has been to the tiers already, so it does not wait for one that is failing (G4). */
  readonly followUp?: boolean;
  readonly onStored?: ((slot: Slot) => void) | undefined;
}

/** Takes changes to the tiers, waits for as many as the mode says, and tells the bus afterwards. */
export class Writer {
  readonly #stack: Stack;
  readonly #claims: Claims;
  readonly #announcer: Announcer;
  readonly #background = new Set<Promise<unknown>>();

  constructor(stack: Stack, claims: Claims, announcer: Announcer) {
    this.#stack = stack;
    this.#claims = claims;
    this.#announcer = announcer;
  }

  /** A write that outdates whatever is being read or loaded for its keys (G1). */
  write(changes: readonly Change[], plan: WritePlan): Promise<void> | undefined {
    for (const { key } of changes) this.#claims.oust(key, 'outdated');
    return this.store(changes, plan);
  }

  /** Every tier has the changes, or has them in its queue, by the time that this returns. */
  store(changes: readonly Change[], plan: WritePlan): Promise<void> | undefined {
    const slots = plan.slots ?? this.#stack.slots;
    const landings: Landing[] = [];
    const stored: Slot[] = [];
    for (const slot of slots) {
      if (slot.sync) {
        for (const { key, packed } of changes) {
          const own = packed[slot.index];
          if (own === undefined) slot.tier.delete(key);
          else slot.tier.put(key, own);
        }
        stored.push(slot);
      } else {
        const waited = waitsFor(slot, plan);
        const outcomes = changes.map(({ key, packed }) => {
          const operation = toOperation(key, packed[slot.index], plan.quiet);
          return plan.optional ? slot.offer(operation, !waited) : slot.write(operation, !waited);
        });
        landings.push({ link: slot, waited, done: land(outcomes, slot, plan.onStored) });
      }
    }
    // Only now, because a listener may write again and must come after us in every tier.
    if (plan.onStored !== undefined) stored.forEach(plan.onStored);
    if (landings.length === 0 && this.#announcer.bus === undefined) return undefined;
    return this.#finish(landings, plan, (link, missedBy) =>
      this.#passOnKeys(link, this.#announcer.keysFor(link, changes, missedBy), plan.nonBlocking),
    );
  }

  /** Removes everything in `extent` from the tiers, and resolves to how many keys that were. */
  async sweep(extent: Extent, plan: WritePlan): Promise<number> {
    const slots = plan.slots ?? this.#stack.slots;
    const distinct = new Set<string>();
    const counts = this.#stack.slots.map(() => 0);
    const counter = (slot: Slot) => (keys: string[]) => {
      counts[slot.index] = (counts[slot.index] ?? 0) + keys.length;
      if (distinct.size < MAX_COUNTED_KEYS) for (const key of keys) distinct.add(key);
    };
    const landings: Landing[] = [];
    const freeing: Promise<void>[] = [];
    for (const slot of slots) {
      if (!slot.sync) {
        const done = slot.sweep(extent, counter(slot));
        landings.push({ link: slot, waited: waitsFor(slot, plan), done });
      } else if (extent === 'all') slot.tier.clear();
      else freeing.push(slot.tier.deleteMatching(extent, counter(slot)));
    }
    await Promise.all([
      this.#finish(landings, plan, (link) => [this.#passOnSweep(link, extent)]),
      ...freeing,
    ]);
    return Math.max(distinct.size, ...counts);
  }

  /** Throws unless every tier can remove `extent`, so that none is touched if one cannot. */
  checkSweep(extent: Extent): void {
    for (const link of this.#stack.links) {
      if (extent === 'all') link.tier.clear();
      else if (link.tier.deleteMatching === undefined) throw cannotList(link);
    }
  }

  /** Lets `flush` wait for work that no caller waits for. It must not reject. */
  track(work: Promise<unknown>): void {
    this.#background.add(work);
    void work.then(() => this.#background.delete(work));
  }

  /** Tells a separate bus of a change that reached the shared tier by another way than `store`. */
  announce(key: string): void {
    void this.#announcer.bus?.write({ type: 'delete', key }, true);
  }

  /** The tier at `index` has caught up. Others may have fetched the old values since they were told. */
  repaired(index: number, keys: readonly string[], extents: readonly Extent[]): void {
    if (index < (this.#stack.shared?.index ?? Infinity)) return;
    for (const link of this.#announcer.linksAfter(index)) {
      this.#passOnKeys(link, this.#announcer.repairedKeysFor(link, keys), true);
      for (const extent of extents) void this.#passOnSweep(link, extent);
    }
  }

  /** With `closing`, it is the last chance for the repairs of a tier whose breaker is open. */
  async flush(closing = false): Promise<void> {
    const { links, slowest } = this.#stack;
    await Promise.all([...this.#background, ...links.map((link) => link.flush(closing))]);
    for (const link of this.#announcer.linksAfter(slowest.index)) await link.flush(closing);
  }

  #passOnKeys(link: Link, keys: readonly string[], background: boolean): Promise<Outcome>[] {
    if (link === this.#stack.shared && keys.length > 0) {
      for (const key of keys) this.#claims.oust(key, 'suspect');
      const changes = keys.map((key) => ({ key, packed: [] }));
      this.store(changes, this.#inFrontOf(link))?.catch(ignore);
    }
    return keys.map((key) => link.write({ type: 'delete', key }, background));
  }

  #passOnSweep(link: Link, extent: Extent): Promise<Error | undefined> {
    if (link === this.#stack.shared) {
      this.#claims.oustWithin(extent, 'suspect');
      this.sweep(extent, this.#inFrontOf(link)).catch(ignore);
    }
    return link.sweep(extent);
  }

  /**
   * We may have read what another process copied forward, and will not hear our own announcement. So
   * a delete that is repeated in the shared tier is repeated in front of it too.
   */
  #inFrontOf({ index }: Link): WritePlan {
    const slots = this.#stack.slots.slice(0, index);
    return { slots, nonBlocking: true, strict: false, quiet: true };
  }

  /** `announce` passes the change on through another link, once every tier has answered. */
  #finish(
    landings: Landing[],
    plan: WritePlan,
    announce: (link: Link, missedBy: Link[]) => Promise<Outcome | undefined>[],
  ): Promise<void> | undefined {
    const waits = landings.filter(({ waited }) => waited).map(({ done }) => done);
    const reach = landings.at(-1)?.link.index ?? 0;
    for (const link of plan.quiet ? [] : this.#announcer.linksAfter(reach)) {
      const done = Promise.all(landings.map((landing) => landing.done)).then((errors) => {
        const missedBy = landings.filter((_, at) => errors[at]).map((landing) => landing.link);
        return land(announce(link, missedBy), link);
      });
      this.track(done);
      if (!plan.nonBlocking && waits.length >= landings.length && !link.failing) waits.push(done);
    }
    return waits.length === 0 ? undefined : conclude(waits, plan.strict);
  }
}

interface Landing {
  readonly link: Link;
  readonly waited: boolean;
  readonly done: Promise<Error | undefined>;
}

export function cannotList(link: Link): TierError {
  return new TierError(
    'TIER_UNSUPPORTED',
    `The ${link.tier.kind} tier (${link.label}) cannot list its keys. Use tags, or delete keys by name.`,
  );
}

function waitsFor(link: Link, plan: WritePlan): boolean {
  return (!plan.nonBlocking || link.index === 0) && !(plan.followUp && link.failing);
}

function toOperation(key: string, packed: Packed | undefined, quiet = false): WriteOperation {
  return packed === undefined
    ? { type: 'delete', key, quiet }
    : { type: 'set', key, packed, quiet };
}

async function land(
  outcomes: Promise<Outcome | undefined>[],
  slot: Slot,
  onStored?: (slot: Slot) => void,
): Promise<Error | undefined> {
  let failure: Error | undefined;
  // None rejects, and one at a time is cheaper than `Promise.all`.
  for (const outcome of outcomes) failure = graver(failure, await outcome);
  if (failure === undefined) onStored?.(slot);
  return failure;
}

async function conclude(waits: Promise<Error | undefined>[], strict: boolean): Promise<void> {
  let failure: Error | undefined;
  for (const wait of waits) failure = graver(failure, await wait);
  if (failure instanceof StoreThrew) throw failure.cause;
  if (strict && failure !== undefined) throw failure;
}

/** The first that a store threw, or else the first error. */
function graver(failure: Error | undefined, outcome: Outcome | undefined): Error | undefined {
  if (!(outcome instanceof Error) || failure instanceof StoreThrew) return failure;
  return outcome instanceof StoreThrew ? outcome : (failure ?? outcome);
}
