import type { ResilientTier } from '../resilience/resilient-tier.js';
import { ignore, TierError } from '../support/errors.js';
import type { Outcome, Packed, WriteOperation } from '../tier/operations.js';
import type { KeySelector } from '../tier/pattern.js';
import { StoreThrew } from '../tier/tier.js';
import type { Announcer } from './announcer.js';
import type { InFlightTable } from './in-flight.js';
import type { Change, Stack, StackedTier } from './stack.js';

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
  readonly tiers?: readonly StackedTier[];
  /** A copy or a loaded value: a tier that misses it needs no repair. */
  readonly optional?: boolean;
  /** Other processes need not hear of it. */
  readonly quiet?: boolean;
  /** The call has been to the tiers already, so it does not wait for one that is failing (G4). */
  readonly followUp?: boolean;
  readonly onStored?: ((tier: StackedTier) => void) | undefined;
}

/** Takes changes to the tiers, waits for as many as the mode says, and tells the bus afterwards. */
export class Writer {
  readonly #stack: Stack;
  readonly #inFlight: InFlightTable;
  readonly #announcer: Announcer;
  readonly #background = new Set<Promise<unknown>>();

  constructor(stack: Stack, inFlight: InFlightTable, announcer: Announcer) {
    this.#stack = stack;
    this.#inFlight = inFlight;
    this.#announcer = announcer;
  }

  /** A write that outdates whatever is being read or loaded for its keys (G1). */
  write(changes: readonly Change[], plan: WritePlan): Promise<void> | undefined {
    for (const { key } of changes) this.#inFlight.supersede(key, 'outdated');
    return this.store(changes, plan);
  }

  /** Every tier has the changes, or has them in its queue, by the time that this returns. */
  store(changes: readonly Change[], plan: WritePlan): Promise<void> | undefined {
    const tiers = plan.tiers ?? this.#stack.tiers;
    const landings: Landing[] = [];
    const stored: StackedTier[] = [];
    for (const tier of tiers) {
      if (tier.sync) {
        for (const { key, packed } of changes) {
          const own = packed[tier.index];
          if (own === undefined) tier.driver.delete(key);
          else tier.driver.put(key, own);
        }
        stored.push(tier);
      } else {
        const waited = waitsFor(tier, plan);
        const outcomes = changes.map(({ key, packed }) => {
          const operation = toOperation(key, packed[tier.index], plan.quiet);
          return plan.optional ? tier.offer(operation, !waited) : tier.write(operation, !waited);
        });
        landings.push({ tier, waited, done: land(outcomes, tier, plan.onStored) });
      }
    }
    // Only now, because a listener may write again and must come after us in every tier.
    if (plan.onStored !== undefined) stored.forEach(plan.onStored);
    if (landings.length === 0 && this.#announcer.bus === undefined) return undefined;
    return this.#finish(landings, plan, (tier, missedBy) =>
      this.#passOnKeys(tier, this.#announcer.keysFor(tier, changes, missedBy), plan.nonBlocking),
    );
  }

  /** Removes everything in `selector` from the tiers, and resolves to how many keys that were. */
  async sweep(selector: KeySelector, plan: WritePlan): Promise<number> {
    const tiers = plan.tiers ?? this.#stack.tiers;
    const distinct = new Set<string>();
    const counts = this.#stack.tiers.map(() => 0);
    const counter = (tier: StackedTier) => (keys: string[]) => {
      counts[tier.index] = (counts[tier.index] ?? 0) + keys.length;
      if (distinct.size < MAX_COUNTED_KEYS) for (const key of keys) distinct.add(key);
    };
    const landings: Landing[] = [];
    const freeing: Promise<void>[] = [];
    for (const tier of tiers) {
      if (!tier.sync) {
        const done = tier.sweep(selector, counter(tier));
        landings.push({ tier, waited: waitsFor(tier, plan), done });
      } else if (selector === 'all') tier.driver.clear();
      else freeing.push(tier.driver.deleteMatching(selector, counter(tier)));
    }
    await Promise.all([
      this.#finish(landings, plan, (tier) => [this.#passOnSweep(tier, selector)]),
      ...freeing,
    ]);
    return Math.max(distinct.size, ...counts);
  }

  /** Throws unless every tier can remove `selector`, so that none is touched if one cannot. */
  checkSweep(selector: KeySelector): void {
    for (const tier of this.#stack.asyncTiers) {
      if (selector === 'all') tier.driver.clear();
      else if (tier.driver.deleteMatching === undefined) throw cannotList(tier);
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
  repaired(index: number, keys: readonly string[], selectors: readonly KeySelector[]): void {
    if (index < (this.#stack.shared?.index ?? Infinity)) return;
    for (const tier of this.#announcer.tiersAfter(index)) {
      this.#passOnKeys(tier, this.#announcer.repairedKeysFor(tier, keys), true);
      for (const selector of selectors) void this.#passOnSweep(tier, selector);
    }
  }

  /** With `closing`, it is the last chance for the repairs of a tier whose breaker is open. */
  async flush(closing = false): Promise<void> {
    const { asyncTiers, slowest } = this.#stack;
    await Promise.all([...this.#background, ...asyncTiers.map((tier) => tier.flush(closing))]);
    for (const tier of this.#announcer.tiersAfter(slowest.index)) await tier.flush(closing);
  }

  #passOnKeys(
    tier: ResilientTier,
    keys: readonly string[],
    background: boolean,
  ): Promise<Outcome>[] {
    if (tier === this.#stack.shared && keys.length > 0) {
      for (const key of keys) this.#inFlight.supersede(key, 'suspect');
      const changes = keys.map((key) => ({ key, packed: [] }));
      this.store(changes, this.#inFrontOf(tier))?.catch(ignore);
    }
    return keys.map((key) => tier.write({ type: 'delete', key }, background));
  }

  #passOnSweep(tier: ResilientTier, selector: KeySelector): Promise<Error | undefined> {
    if (tier === this.#stack.shared) {
      this.#inFlight.supersedeWithin(selector, 'suspect');
      this.sweep(selector, this.#inFrontOf(tier)).catch(ignore);
    }
    return tier.sweep(selector);
  }

  /**
   * We may have read what another process copied forward, and will not hear our own announcement. So
   * a delete that is repeated in the shared tier is repeated in front of it too.
   */
  #inFrontOf({ index }: ResilientTier): WritePlan {
    const tiers = this.#stack.tiers.slice(0, index);
    return { tiers, nonBlocking: true, strict: false, quiet: true };
  }

  /** `announce` passes the change on through another tier, once every tier has answered. */
  #finish(
    landings: Landing[],
    plan: WritePlan,
    announce: (tier: ResilientTier, missedBy: ResilientTier[]) => Promise<Outcome | undefined>[],
  ): Promise<void> | undefined {
    const waits = landings.filter(({ waited }) => waited).map(({ done }) => done);
    const reach = landings.at(-1)?.tier.index ?? 0;
    for (const tier of plan.quiet ? [] : this.#announcer.tiersAfter(reach)) {
      const done = Promise.all(landings.map((landing) => landing.done)).then((errors) => {
        const missedBy = landings.filter((_, at) => errors[at]).map((landing) => landing.tier);
        return land(announce(tier, missedBy), tier);
      });
      this.track(done);
      if (!plan.nonBlocking && waits.length >= landings.length && !tier.failing) waits.push(done);
    }
    return waits.length === 0 ? undefined : conclude(waits, plan.strict);
  }
}

interface Landing {
  readonly tier: ResilientTier;
  readonly waited: boolean;
  readonly done: Promise<Error | undefined>;
}

export function cannotList(tier: ResilientTier): TierError {
  return new TierError(
    'TIER_UNSUPPORTED',
    `The ${tier.driver.kind} tier (${tier.label}) cannot list its keys. Use tags, or delete keys by name.`,
  );
}

function waitsFor(tier: ResilientTier, plan: WritePlan): boolean {
  return (!plan.nonBlocking || tier.index === 0) && !(plan.followUp && tier.failing);
}

function toOperation(key: string, packed: Packed | undefined, quiet = false): WriteOperation {
  return packed === undefined
    ? { type: 'delete', key, quiet }
    : { type: 'set', key, packed, quiet };
}

async function land(
  outcomes: Promise<Outcome | undefined>[],
  tier: StackedTier,
  onStored?: (tier: StackedTier) => void,
): Promise<Error | undefined> {
  let failure: Error | undefined;
  // None rejects, and one at a time is cheaper than `Promise.all`.
  for (const outcome of outcomes) failure = graver(failure, await outcome);
  if (failure === undefined) onStored?.(tier);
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
