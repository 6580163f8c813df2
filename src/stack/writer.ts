import type { RemoteTier } from '../remote/tier.js';
import { ignore, TierError, toError } from '../support/errors.js';
import { atEndOfTick } from '../support/timers.js';
import type { Outcome, WriteOperation } from '../tier/operations.js';
import type { KeySelector } from '../tier/pattern.js';
import { StoreThrew } from '../tier/tier.js';
import type { Announcer } from './announcer.js';
import type { Background } from './background.js';
import type { InFlightTable } from './in-flight.js';
import { type Change, deletionOf, type Stack, type StackedTier } from './stack.js';
import { dropCopies, type WritePlan } from './write-plan.js';

/** Past this many keys a pattern delete counts by tier and not by distinct key. */
const MAX_COUNTED_KEYS = 100_000;

/** A change on its way to one tier. */
interface TierWrite {
  readonly tier: RemoteTier;
  /** Whether the caller waits for it. */
  readonly waited: boolean;
  readonly done: Promise<Error | undefined>;
}

/** Takes changes to the tiers, waits for as many as the plan says, and tells the bus afterwards. */
export class Writer {
  readonly #stack: Stack;
  readonly #inFlight: InFlightTable;
  readonly #announcer: Announcer;
  readonly #background: Background;

  constructor(stack: Stack, inFlight: InFlightTable, announcer: Announcer, background: Background) {
    this.#stack = stack;
    this.#inFlight = inFlight;
    this.#announcer = announcer;
    this.#background = background;
  }

  /** A write that outdates whatever is being read or loaded for its keys. */
  write(changes: readonly Change[], plan: WritePlan): Promise<void> | undefined {
    for (const { key } of changes) this.#inFlight.supersede(key, 'outdated');
    return this.store(changes, plan);
  }

  /** Every tier has the changes, or has them in its queue, by the time that this returns. */
  store(changes: readonly Change[], plan: WritePlan): Promise<void> | undefined {
    const tiers = plan.tiers ?? this.#stack.tiers;
    let writes: TierWrite[] | undefined;
    for (const tier of tiers) {
      if (!tier.sync) {
        writes ??= [];
        writes.push(this.#send(tier, changes, plan));
        continue;
      }
      for (const { key, packed } of changes) {
        const own = packed[tier.index];
        if (own === undefined) tier.driver.delete(key);
        else tier.driver.put(key, own);
      }
    }
    // Only now, because a store's hook or a listener may write again, and must come after us.
    if (writes !== undefined)
      for (const { tier } of writes) tier.outbox.mainLane.release(plan.isBatchCall === true);
    if (plan.onStored !== undefined) for (const tier of tiers) if (tier.sync) plan.onStored(tier);
    if (writes === undefined && this.#announcer.bus === undefined) return undefined;
    return this.#finish(writes ?? [], plan, (tier, missedBy) =>
      this.#passOnKeys(tier, this.#announcer.keysFor(tier, changes, missedBy)),
    );
  }

  /** Removes what `selector` covers from the tiers, and resolves to how many keys that were. */
  async sweep(selector: KeySelector, plan: WritePlan): Promise<number> {
    const distinct = new Set<string>();
    const counts = this.#stack.tiers.map(() => 0);
    const counter = (tier: StackedTier) => (keys: string[]) => {
      counts[tier.index] = (counts[tier.index] ?? 0) + keys.length;
      if (distinct.size < MAX_COUNTED_KEYS) for (const key of keys) distinct.add(key);
    };
    const writes: TierWrite[] = [];
    const freeing: Promise<void>[] = [];
    for (const tier of plan.tiers ?? this.#stack.tiers) {
      if (!tier.sync) {
        const done = tier.outbox.sweep(selector, counter(tier));
        writes.push({ tier, waited: waitsFor(tier, plan, undefined), done });
      } else if (selector === 'all') tier.driver.clear();
      else freeing.push(tier.driver.deleteMatching(selector, counter(tier)));
    }
    await Promise.all([
      this.#finish(writes, plan, (tier) => [this.#passOnSweep(tier, selector)]),
      ...freeing,
    ]);
    return Math.max(distinct.size, ...counts);
  }

  /** Throws unless every tier can remove `selector`, so that none is touched if one cannot. */
  checkSweep(selector: KeySelector): void {
    for (const tier of this.#stack.asyncTiers) {
      if (selector === 'all') tier.driver.checkClear?.();
      else if (tier.driver.deleteMatching === undefined) throw cannotList(tier);
    }
  }

  /** Tells a separate bus of a change that reached the shared tier by another way than `store`. */
  announce(key: string): void {
    const sent = this.#announcer.bus && deleteIn(this.#announcer.bus, key);
    if (sent !== undefined) this.#background.keepAlive(sent);
  }

  /** Tells other processes of a write that `tier` has missed, and so has not announced. */
  announceMissed(tier: RemoteTier, key: string): void {
    const sent = tier.announceMissed(key);
    if (sent) this.#background.track(sent);
  }

  /** The tier at `index` has caught up. Others may have fetched the old values since they were told. */
  repaired(index: number, keys: readonly string[], selectors: readonly KeySelector[]): void {
    if (index < (this.#stack.shared?.index ?? Infinity)) return;
    for (const tier of this.#announcer.tiersAfter(index)) {
      this.#passOnKeys(tier, this.#announcer.repairedKeysFor(tier, keys));
      for (const selector of selectors) void this.#passOnSweep(tier, selector);
    }
  }

  /** With `closing`, it is the last chance for the repairs of a tier whose breaker is open. */
  async flush(closing = false): Promise<void> {
    const { asyncTiers, slowest } = this.#stack;
    const flush = (tier: RemoteTier) => tier.catchUp.flush(closing);
    await Promise.all([this.#background.settled(), ...asyncTiers.map(flush)]);
    for (const tier of this.#announcer.tiersAfter(slowest.index)) await flush(tier);
  }

  #send(tier: RemoteTier, changes: readonly Change[], plan: WritePlan): TierWrite {
    const { skipPublish = false } = plan;
    const waited = waitsFor(tier, plan, changes.length === 1 ? changes[0]?.key : undefined);
    tier.outbox.mainLane.hold();
    const outcomes = changes.map(({ key, packed: byTier }) => {
      const packed = byTier[tier.index];
      const operation: WriteOperation = packed
        ? { type: 'set', key, packed, skipPublish }
        : { type: 'delete', key, skipPublish };
      return new Promise<Outcome>((answer) => tier.write(operation, !plan.bestEffort, answer));
    });
    const done = failureAmong(outcomes, (failure) => {
      if (failure === undefined) return plan.onStored?.(tier);
      if (!plan.bestEffort && !skipPublish) {
        for (const { key } of changes) this.announceMissed(tier, key);
      }
      if (!(failure instanceof StoreThrew)) plan.onFailed?.(failure);
      else if (!waited) plan.onFailed?.(toError(failure.cause));
    });
    return { tier, waited, done };
  }

  #passOnKeys(tier: RemoteTier, keys: readonly string[]): Promise<Outcome>[] {
    if (tier === this.#stack.shared && keys.length > 0) {
      for (const key of keys) this.#inFlight.supersede(key, 'suspect');
      this.store(keys.map(deletionOf), this.#inFrontOf(tier))?.catch(ignore);
    }
    return keys.map((key) => deleteIn(tier, key));
  }

  #passOnSweep(tier: RemoteTier, selector: KeySelector): Promise<Error | undefined> {
    if (tier === this.#stack.shared) {
      this.#inFlight.supersedeWithin(selector, 'suspect');
      this.sweep(selector, this.#inFrontOf(tier)).catch(ignore);
    }
    return tier.outbox.sweep(selector);
  }

  /**
   * We may have read what another process copied forward, and will not hear our own announcement. So
   * a delete that is repeated in the shared tier is repeated in front of it too.
   */
  #inFrontOf({ index }: RemoteTier): WritePlan {
    return dropCopies(this.#stack.tiers.slice(0, index));
  }

  /** `announce` passes the change on through another tier, once every tier has answered. */
  #finish(
    writes: TierWrite[],
    plan: WritePlan,
    announce: (tier: RemoteTier, missedBy: RemoteTier[]) => Promise<Outcome | undefined>[],
  ): Promise<void> | undefined {
    const waits: Promise<Error | undefined>[] = [];
    let waitsForAll = !plan.nonBlocking;
    for (const { tier, waited, done } of writes) {
      waitsForAll &&= waited;
      if (waited) waits.push(plan.nonBlocking && tier.driver.inProcess ? withinTick(done) : done);
      // A full backlog slows the caller down, though the tier's failure is still not the caller's.
      else if (tier.isBackedUp()) waits.push(done.then(() => undefined));
      else this.#background.keepAlive(done);
    }
    const reach = writes.at(-1)?.tier.index ?? 0;
    for (const tier of plan.skipPublish ? [] : this.#announcer.tiersAfter(reach)) {
      const done = Promise.all(writes.map((write) => write.done)).then((errors) => {
        const missedBy = writes.filter((_, at) => errors[at]).map((write) => write.tier);
        return failureAmong(announce(tier, missedBy));
      });
      const waited = waitsForAll && !tier.failing;
      this.#background.track(done, waited);
      if (waited) waits.push(done);
      else if (tier.isBackedUp()) waits.push(done.then(() => undefined));
    }
    return waits.length === 0 ? undefined : conclude(waits, plan.strict);
  }
}

function deleteIn(tier: RemoteTier, key: string): Promise<Outcome> {
  return new Promise((answer) => tier.write({ type: 'delete', key }, true, answer));
}

export function cannotList(tier: RemoteTier): TierError {
  return new TierError(
    'TIER_UNSUPPORTED',
    `The ${tier.driver.kind} tier (${tier.label}) cannot list its keys. Use tags, or delete keys by name.`,
  );
}

/** A store in this process has the write already, and one that is slow to say so holds up nobody. */
function withinTick(done: Promise<Error | undefined>): Promise<Error | undefined> {
  return new Promise((resolve) => {
    void done.then(resolve);
    atEndOfTick(() => resolve(undefined));
  });
}

/** `key` is the only key written, if there is one. */
function waitsFor(tier: RemoteTier, plan: WritePlan, key: string | undefined): boolean {
  if (plan.nonBlocking && tier.index > 0) return false;
  return !plan.followUp || !(key === undefined ? tier.failing : tier.failureOf(key));
}

async function failureAmong(
  outcomes: Promise<Outcome | undefined>[],
  then?: (failure: Error | undefined) => void,
): Promise<Error | undefined> {
  let failure: Error | undefined;
  // None rejects, and one at a time is cheaper than `Promise.all`.
  for (const outcome of outcomes) failure = graver(failure, await outcome);
  then?.(failure);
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
