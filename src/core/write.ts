import type { RemoteTier } from '../remote/tier.js';
import { Backlog } from '../support/backlog.js';
import { createDeferred, type Deferred } from '../support/deferred.js';
import { ignore, TierError, toError } from '../support/errors.js';
import { atEndOfTick, soon } from '../support/timers.js';
import type { Outcome, WriteOperation } from '../tier/operations.js';
import type { KeySelector } from '../tier/pattern.js';
import { StoreThrew } from '../tier/tier.js';
import type { Keys } from './keys.js';
import type { Change, Stack, StackedTier } from './stack.js';

/** Past this many keys a pattern delete counts by tier and not by distinct key. */
const MAX_COUNTED_KEYS = 100_000;

/** How a change goes to the tiers. */
export interface WritePlan {
  /** The tiers to write. All of them by default. */
  readonly tiers?: readonly StackedTier[] | undefined;
  /** Wait for the first tier only. One that is closing is waited for too, since nobody else will. */
  readonly nonBlocking: boolean;
  /** Reject for any failure of a tier that was waited for. */
  readonly strict?: boolean;
  /** The call has been to the tiers already, so it does not wait again for one that is failing. */
  readonly followUp?: boolean;
  /** A tier that misses it needs no repair. */
  readonly bestEffort?: boolean;
  /** Other processes need not hear of it. */
  readonly skipPublish?: boolean;
  /** It comes from `mset`, so a store with a batch method gets a call of that. */
  readonly isBatchCall?: boolean;
  readonly onStored?: ((tier: StackedTier) => void) | undefined;
  /** Told when a tier fails to take it, unless the call itself rejects with that failure. */
  onFailed?(error: Error): void;
}

/** The last step of an update or a load, which replaces the old value and is announced. */
export function replacement(tiers: WritePlan['tiers'], nonBlocking: boolean): WritePlan {
  return { tiers, nonBlocking, followUp: true };
}

/** Copies of a value that is stored already. A tier may miss them, and nobody is told. */
export function copies(tiers: WritePlan['tiers'], nonBlocking: boolean): WritePlan {
  return { tiers, nonBlocking, followUp: true, skipPublish: true, bestEffort: true };
}

/** Removes copies that may be outdated. No caller waits for it, and nobody is told. */
export function dropCopies(tiers: WritePlan['tiers']): WritePlan {
  return { tiers, nonBlocking: true, followUp: true, skipPublish: true, bestEffort: false };
}

/** The work of a cache that no caller waits for. None of it rejects. */
export class Background {
  readonly #work = new Backlog();
  readonly #waitUntil: ((work: Promise<unknown>) => unknown) | undefined;
  readonly #onFault: (error: unknown) => void;

  /** `onFault` hears of a `waitUntil` that throws. */
  constructor(
    waitUntil: ((work: Promise<unknown>) => unknown) | undefined,
    onFault: (error: unknown) => void,
  ) {
    this.#waitUntil = waitUntil;
    this.#onFault = onFault;
  }

  get hasHost(): boolean {
    return this.#waitUntil !== undefined;
  }

  /** Makes `settled` wait for `work`, and the host too unless a caller has `awaited` it. */
  track(work: Promise<unknown>, awaited = false): void {
    void this.#work.track(work);
    if (!awaited) this.keepAlive(work);
  }

  /** Asks a serverless host not to freeze the process before `work` has ended. */
  keepAlive(work: Promise<unknown>): void {
    const waitUntil = this.#waitUntil;
    if (waitUntil === undefined) return;
    try {
      Promise.resolve(waitUntil(work.then(ignore))).catch(this.#onFault);
    } catch (error) {
      this.#onFault(error);
    }
  }

  /** Resolves once the work that has been tracked so far has ended. */
  settled(): Promise<void> | undefined {
    return this.#work.settled();
  }
}

/**
 * Tells other processes of a change once the slowest tier has it, by deleting its keys through `tier`.
 * Told any sooner, they would drop their copies and fetch the old value from that tier again.
 */
export class Relay {
  constructor(readonly tier: RemoteTier) {}

  /** `missedBy` are the tiers that did not take the changes. */
  changed(changes: readonly Change[], _missedBy: readonly RemoteTier[]): Promise<Outcome>[] {
    return this.send(changes.map(({ key }) => key));
  }

  repaired(keys: readonly string[]): void {
    this.send(keys);
  }

  swept(selector: KeySelector): Promise<Error | undefined> {
    this.tier.holdOpen();
    return this.tier.outbox.sweep(selector);
  }

  send(keys: readonly string[]): Promise<Outcome>[] {
    if (keys.length > 0) this.tier.holdOpen();
    return keys.map(
      (key) => new Promise((answer) => this.tier.write({ type: 'delete', key }, true, answer)),
    );
  }
}

/** A change on its way to one tier. */
interface Part {
  readonly tier: RemoteTier;
  /** Whether its failure is the caller's. */
  readonly waited: boolean;
  holdsCaller: boolean;
  failure: Error | undefined;
}

/** A change on its way to the tiers that answer later, and what its caller still waits for. */
class Delivery {
  readonly parts: Part[] = [];
  /** Undefined if the caller waits for nothing. */
  answer: Deferred | undefined;
  #holds = 0;
  #failure: Error | undefined;
  #partsEnded = 0;
  #allEnded: Deferred | undefined;

  constructor(readonly plan: WritePlan) {}

  /** `key` is the only key written, if there is one. */
  add(tier: RemoteTier, key: string | undefined): Part {
    const { nonBlocking, followUp } = this.plan;
    const waited =
      !(nonBlocking && tier.index > 0 && !tier.closing) &&
      !(followUp && (key === undefined ? tier.failing : tier.failureOf(key)));
    const part = { tier, waited, holdsCaller: false, failure: undefined };
    this.parts.push(part);
    return part;
  }

  /** Pair every call with `release`. */
  hold(): void {
    this.#holds++;
    this.answer ??= createDeferred();
  }

  release(outcome?: Outcome): void {
    const failure = graver(this.#failure, outcome);
    this.#failure = failure;
    if (--this.#holds > 0) return;
    if (failure instanceof StoreThrew) this.answer?.reject(failure.cause);
    else if (failure !== undefined && this.plan.strict) this.answer?.reject(failure);
    else this.answer?.resolve();
  }

  letGo(part: Part): void {
    if (!part.holdsCaller) return;
    part.holdsCaller = false;
    this.release(part.waited ? part.failure : undefined);
  }

  end(part: Part): void {
    this.letGo(part);
    if (++this.#partsEnded === this.parts.length) this.#allEnded?.resolve();
  }

  /** Resolves once every tier has answered. Ask in the tick in which the parts were added. */
  ended(): Promise<void> {
    if (this.parts.length === 0) return Promise.resolve();
    this.#allEnded ??= createDeferred();
    return this.#allEnded.promise;
  }
}

/** Takes changes to the tiers, waits for as many as the plan says, and has them announced. */
export class Writer {
  /** Those who pass changes on, in order. A separate bus comes last. */
  readonly relays: Relay[] = [];
  /** How many writes have been missed by a tier that is closing, and so may never be repaired. */
  lost = 0;
  readonly #stack: Stack;
  readonly #keys: Keys;
  readonly #background: Background;

  constructor(stack: Stack, keys: Keys, background: Background) {
    this.#stack = stack;
    this.#keys = keys;
    this.#background = background;
  }

  /** A write that outdates whatever is being read or loaded for its keys. */
  write(changes: readonly Change[], plan: WritePlan): Promise<void> | undefined {
    for (const { key } of changes) this.#keys.supersede(key, 'outdated');
    return this.store(changes, plan);
  }

  /** Every tier has the changes, or has them in its outbox, by the time that this returns. */
  store(changes: readonly Change[], plan: WritePlan): Promise<void> | undefined {
    const tiers = plan.tiers ?? this.#stack.tiers;
    const isRelayed = this.relays.length > 0 && !plan.skipPublish;
    let delivery = isRelayed ? new Delivery(plan) : undefined;
    for (const tier of tiers) {
      if (!tier.sync) {
        delivery ??= new Delivery(plan);
        this.#send(tier, changes, delivery);
        continue;
      }
      for (const { key, packed } of changes) {
        const own = packed[tier.index];
        if (own === undefined) tier.driver.delete(key);
        else tier.driver.put(key, own);
      }
    }
    // Only now, because a store's hook or a listener may write again, and must come after us.
    for (const tier of tiers)
      if (!tier.sync) tier.outbox.mainLane.release(plan.isBatchCall === true);
    if (plan.onStored !== undefined) for (const tier of tiers) if (tier.sync) plan.onStored(tier);
    if (delivery === undefined) return undefined;
    this.#holdCaller(delivery);
    if (isRelayed) this.#relay(delivery, (relay, missedBy) => relay.changed(changes, missedBy));
    return delivery.answer?.promise;
  }

  /** Removes what `selector` covers from the tiers, and resolves to how many keys that were. */
  async sweep(selector: KeySelector, plan: WritePlan): Promise<number> {
    const distinct = new Set<string>();
    const counts = this.#stack.tiers.map(() => 0);
    const counter = (tier: StackedTier) => (keys: string[]) => {
      counts[tier.index] = (counts[tier.index] ?? 0) + keys.length;
      if (distinct.size < MAX_COUNTED_KEYS) for (const key of keys) distinct.add(key);
    };
    const delivery = new Delivery(plan);
    const freeing: Promise<void>[] = [];
    for (const tier of plan.tiers ?? this.#stack.tiers) {
      if (!tier.sync) {
        tier.holdOpen();
        const swept = tier.outbox.sweep(selector, counter(tier));
        const part = delivery.add(tier, undefined);
        void swept.then((failure) => {
          part.failure = failure;
          if (failure && tier.closing) this.lost++;
          delivery.end(part);
        });
      } else if (selector === 'all') tier.driver.clear();
      else freeing.push(tier.driver.deleteMatching(selector, counter(tier)));
    }
    this.#holdCaller(delivery);
    if (!plan.skipPublish) this.#relay(delivery, (relay) => [relay.swept(selector)]);
    await Promise.all([delivery.answer?.promise, ...freeing]);
    return Math.max(distinct.size, ...counts);
  }

  /** Throws unless every tier can remove `selector`, so that none is touched if one cannot. */
  checkSweep(selector: KeySelector): void {
    for (const tier of this.#stack.asyncTiers) {
      if (selector === 'all') tier.driver.checkClear?.();
      else if (tier.driver.deleteMatching === undefined) throw cannotList(tier);
    }
  }

  /** Tells other processes of a write that `tier` has missed, and so has not announced. */
  announceMissed(tier: RemoteTier, key: string): void {
    const sent = tier.announceMissed(key);
    if (sent !== undefined) this.#background.track(sent);
  }

  /** The tier at `index` has caught up. Others may have fetched the old values since they were told. */
  repaired(index: number, keys: readonly string[], selectors: readonly KeySelector[]): void {
    if (index < (this.#stack.shared?.index ?? Infinity)) return;
    for (const relay of this.relays) {
      if (index <= relay.tier.index) continue;
      relay.repaired(keys);
      for (const selector of selectors) void relay.swept(selector);
    }
  }

  /** With `closing`, it is the last chance for the repairs of a tier whose breaker is open. */
  async flush(closing: boolean): Promise<void> {
    const flush = (tier: RemoteTier) => tier.catchUp.flush(closing);
    await Promise.all([this.#background.settled(), ...this.#stack.asyncTiers.map(flush)]);
    for (const { tier } of this.relays) await flush(tier);
  }

  #send(tier: RemoteTier, changes: readonly Change[], delivery: Delivery): void {
    const { skipPublish = false, bestEffort = false } = delivery.plan;
    if (!bestEffort) tier.holdOpen();
    const part = delivery.add(tier, changes.length === 1 ? changes[0]?.key : undefined);
    let left = changes.length;
    const answer = (outcome: Outcome): void => {
      part.failure = graver(part.failure, outcome);
      if (--left <= 0) this.#answered(part, changes, delivery);
    };
    if (left === 0) soon(() => answer(true));
    tier.outbox.mainLane.hold(changes.length === 1 && !delivery.plan.isBatchCall);
    for (const { key, packed: byTier } of changes) {
      const packed = byTier[tier.index];
      const operation: WriteOperation = packed
        ? { type: 'set', key, packed, skipPublish }
        : { type: 'delete', key, skipPublish };
      tier.write(operation, !bestEffort, answer);
    }
  }

  #answered(part: Part, changes: readonly Change[], delivery: Delivery): void {
    const { tier, failure, waited } = part;
    const { plan } = delivery;
    if (failure === undefined) plan.onStored?.(tier);
    else {
      for (const { key } of changes) tier.driver.missed?.(key);
      if (!plan.bestEffort && !plan.skipPublish) {
        for (const { key } of changes) this.announceMissed(tier, key);
        if (tier.closing) this.lost++;
      }
      if (!(failure instanceof StoreThrew)) plan.onFailed?.(failure);
      else if (!waited) plan.onFailed?.(toError(failure.cause));
    }
    delivery.end(part);
  }

  #holdCaller(delivery: Delivery): void {
    let goesOn = false;
    for (const part of delivery.parts) {
      const { tier, waited } = part;
      // A full backlog slows the caller down, though the tier's failure is still not the caller's.
      part.holdsCaller = waited || tier.isBackedUp();
      if (part.holdsCaller) delivery.hold();
      else goesOn = true;
      // A store in this process has the write already, and one that is slow to say so holds up nobody.
      if (
        waited &&
        delivery.plan.nonBlocking &&
        tier.driver.inProcess &&
        !tier.driver.isDirect?.()
      ) {
        atEndOfTick(() => delivery.letGo(part));
      }
    }
    if (goesOn && this.#background.hasHost) this.#background.keepAlive(delivery.ended());
  }

  /** Has the change passed on once every tier has answered, by each relay that it went past. */
  #relay(
    delivery: Delivery,
    passOn: (relay: Relay, missedBy: RemoteTier[]) => Promise<Outcome | undefined>[],
  ): void {
    const { parts, plan } = delivery;
    for (const relay of this.relays) {
      if ((parts.at(-1)?.tier.index ?? 0) <= relay.tier.index) continue;
      const done = delivery.ended().then(async () => {
        const missedBy = parts.flatMap(({ tier, failure }) => (failure ? tier : []));
        const failure = (await Promise.all(passOn(relay, missedBy))).reduce(graver, undefined);
        if (failure && relay.tier.closing) this.lost++;
        return failure;
      });
      const isAwaited = relay.tier.closing || !(plan.nonBlocking || relay.tier.failing);
      const waited = isAwaited && parts.every((part) => part.waited);
      this.#background.track(done, waited);
      if (!waited && !relay.tier.isBackedUp()) continue;
      delivery.hold();
      void done.then((failure) => delivery.release(waited ? failure : undefined));
    }
  }
}

export function cannotList(tier: RemoteTier): TierError {
  return new TierError(
    'TIER_UNSUPPORTED',
    `The ${tier.driver.kind} tier (${tier.label}) cannot list its keys. Use tags, or delete keys by name.`,
  );
}

/** The first that a store threw, or else the first error. */
function graver(failure: Error | undefined, outcome: Outcome | undefined): Error | undefined {
  if (!(outcome instanceof Error) || failure instanceof StoreThrew) return failure;
  return outcome instanceof StoreThrew ? outcome : (failure ?? outcome);
}
