import type { InFlightTable } from '../stack/in-flight.js';
import { deletionOf, type Stack } from '../stack/stack.js';
import { dropCopies, type WritePlan } from '../stack/write-plan.js';
import type { Writer } from '../stack/writer.js';
import { ignore, reasonOf, TierError } from '../support/errors.js';
import type { Bus } from '../tier/bus.js';
import { TAG_PREFIX } from '../tier/keys.js';
import { decodeMessage, messageHead, type Notice } from '../tier/message.js';
import type { KeySelector } from '../tier/pattern.js';
import type { Leases } from './leases.js';
import type { Tags } from './tags.js';

/** A bus with a heartbeat counts as down once it has not been heard for this long. */
const LONGEST_HEARTBEAT = 2000;

export interface BusObserver {
  busDown(error: Error): void;
  busUp(): void;
  /** Another process's write has been applied to the local tiers. */
  invalidated(notice: Notice): void;
  busError(error: Error): void;
}

export interface BusFollowerParts {
  readonly processId: string;
  readonly maxDisconnected: number;
  readonly stack: Stack;
  readonly inFlight: InFlightTable;
  readonly writer: Writer;
  readonly tags: Tags;
  readonly leases: Leases | undefined;
  readonly observer: BusObserver;
}

/** Applies other processes' writes to the local tiers, and drops those tiers after a gap. */
export class BusFollower {
  state: 'connecting' | 'up' | 'down' | 'closed' = 'connecting';
  error: Error | undefined;
  /** Resolves when the first attempt to subscribe has ended, either way. */
  readonly attempted: Promise<void>;
  readonly #parts: BusFollowerParts;
  readonly #ownHead: string;
  readonly #localPlan: WritePlan;
  readonly #bus: Pick<Bus, 'subscribe'>;
  #unsubscribe: (() => void | Promise<void>) | undefined;
  #endAttempt = ignore;
  #mayHaveMissed: boolean;
  /** When the bus was last known to work, if it has a heartbeat. */
  #heardAt = Infinity;

  /** `ordered`: the shared tier is not used before this bus has subscribed, so none is missed. */
  constructor(bus: Pick<Bus, 'subscribe' | 'lazy'>, ordered: boolean, parts: BusFollowerParts) {
    this.#parts = parts;
    this.#ownHead = messageHead(parts.processId);
    this.#localPlan = dropCopies(parts.stack.local);
    this.#mayHaveMissed = !ordered;
    this.attempted = new Promise((resolve) => {
      this.#endAttempt = resolve;
    });
    this.#bus = bus;
    if (bus.lazy) parts.stack.onFirstRead(() => this.start());
    else this.start();
  }

  /** Subscribes, unless that has been done. */
  start(): void {
    if (this.state === 'closed') return;
    this.#unsubscribe ??= this.#bus.subscribe({
      message: (text) => this.#receive(text),
      up: () => this.#up(),
      down: (error) => this.#down(error),
      alive: (asOf) => this.#alive(asOf),
    });
  }

  async close(): Promise<void> {
    this.state = 'closed';
    this.#endAttempt();
    try {
      await this.#unsubscribe?.();
    } catch (error) {
      this.#parts.observer.busError(describe(error));
    }
  }

  #receive(text: string): void {
    if (this.state === 'closed' || String(text).startsWith(this.#ownHead)) return;
    const { leases, observer } = this.#parts;
    const notice = decodeMessage(text) ?? this.#unreadable();
    const { keys, released, pattern, clear } = notice;
    if (clear) this.#drop('all');
    if (pattern !== undefined) this.#drop(pattern);
    if (keys !== undefined) this.#dropKeys(keys);
    for (const key of released ?? []) leases?.watchers.wake(key);
    if (clear || pattern !== undefined || keys?.length) observer.invalidated(notice);
  }

  /** It may have named any key, so it counts as naming all. */
  #unreadable(): Notice {
    const message =
      'The bus carried a message that this version cannot read, so the local tiers were dropped. Give each cache a channel of its own.';
    this.#parts.observer.busError(new TierError('TIER_FAILED', message));
    return { clear: true };
  }

  #dropKeys(keys: readonly string[]): void {
    const { inFlight, leases, stack, tags, writer } = this.#parts;
    const tagNames: string[] = [];
    for (const key of keys) {
      if (key.startsWith(TAG_PREFIX)) tagNames.push(key.slice(TAG_PREFIX.length));
      inFlight.supersede(key, 'suspect');
      leases?.watchers.wake(key);
      for (const tier of stack.asyncTiers) tier.outbox.outdate(key);
    }
    if (tagNames.length > 0) tags.forget(tagNames, 'suspect');
    writer.store(keys.map(deletionOf), this.#localPlan)?.catch(ignore);
  }

  #drop(selector: KeySelector): void {
    const { inFlight, leases, stack, tags, writer } = this.#parts;
    inFlight.supersedeWithin(selector, 'suspect');
    for (const tier of stack.asyncTiers) tier.outbox.outdateWithin(selector);
    if (selector === 'all') tags.forgetAll();
    writer.sweep(selector, this.#localPlan).catch(ignore);
    leases?.watchers.wakeAll();
  }

  #up(): void {
    if (this.state === 'up' || this.state === 'closed') return;
    const wasDown = this.state === 'down';
    this.state = 'up';
    this.error = undefined;
    if (this.#mayHaveMissed) this.#drop('all');
    this.#heardAt = Infinity;
    this.#parts.stack.trustLocalTiersUntil(Infinity);
    this.#endAttempt();
    if (wasDown) this.#parts.observer.busUp();
  }

  /** A frozen process runs no timer and learns of no cut, so trust runs out by the wall clock. */
  #alive(asOf: number): void {
    const { maxDisconnected, stack } = this.#parts;
    if (this.state !== 'up' || maxDisconnected === Infinity) return;
    this.#heardAt = asOf;
    stack.trustLocalTiersUntil(asOf + LONGEST_HEARTBEAT + maxDisconnected);
  }

  #down(cause: unknown): void {
    if (this.state === 'closed') return;
    this.error = describe(cause);
    if (this.state === 'down') return;
    const { maxDisconnected, observer, stack } = this.#parts;
    this.state = 'down';
    this.#mayHaveMissed = true;
    const downSince = Math.min(Date.now(), this.#heardAt + LONGEST_HEARTBEAT);
    stack.trustLocalTiersUntil(downSince + maxDisconnected);
    this.#endAttempt();
    observer.busDown(this.error);
  }
}

function describe(cause: unknown): Error {
  if (cause instanceof TierError) return cause;
  return new TierError('TIER_FAILED', `The bus failed: ${reasonOf(cause)}`, { cause });
}
