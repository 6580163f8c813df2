import { ignore, reasonOf, TierError } from '../support/errors.js';
import type { Bus } from '../tier/bus.js';
import { TAG_PREFIX } from '../tier/keys.js';
import { decodeMessage, encodeMessage, messageHead, type Notice } from '../tier/message.js';
import type { KeySelector } from '../tier/pattern.js';
import type { AsyncTier } from '../tier/tier.js';
import type { Core } from './core.js';
import { deletionOf } from './stack.js';
import { dropCopies, type WritePlan } from './write.js';

/** A bus with a heartbeat counts as down once it has not been heard for this long. */
const LONGEST_HEARTBEAT = 2000;

/** In characters of keys. JSON can make six bytes of one, which keeps a message under 512 KB. */
const MAX_KEYS_LENGTH = 64 * 1024;

/** Applies other processes' writes to the local tiers, and drops those tiers after a gap. */
export class BusFollower {
  state: 'connecting' | 'up' | 'down' | 'closed' = 'connecting';
  error: Error | undefined;
  /** Resolves when the first attempt to subscribe has ended, either way. */
  readonly attempted: Promise<void>;
  readonly #core: Core;
  readonly #maxDisconnected: number;
  readonly #ownHead: string;
  readonly #localPlan: WritePlan;
  readonly #bus: Pick<Bus, 'subscribe'>;
  #unsubscribe: (() => void | Promise<void>) | undefined;
  #endAttempt = ignore;
  #mayHaveMissed: boolean;
  /** When the bus was last known to work, if it has a heartbeat. */
  #heardAt = Infinity;

  /** `ordered`: the shared tier is not used before this bus has subscribed, so none is missed. */
  constructor(
    core: Core,
    bus: Pick<Bus, 'subscribe' | 'lazy'>,
    ordered: boolean,
    maxDisconnected: number,
  ) {
    this.#core = core;
    this.#maxDisconnected = maxDisconnected;
    this.#ownHead = messageHead(core.processId);
    this.#localPlan = dropCopies(core.stack.local);
    this.#mayHaveMissed = !ordered;
    this.attempted = new Promise((resolve) => {
      this.#endAttempt = resolve;
    });
    this.#bus = bus;
    if (bus.lazy) core.stack.onFirstRead(() => this.start());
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
      this.#core.observer.busError(describe(error));
    }
  }

  #receive(text: string): void {
    if (this.state === 'closed' || String(text).startsWith(this.#ownHead)) return;
    const core = this.#core;
    const notice = decodeMessage(text) ?? this.#unreadable();
    const { keys, released, pattern, clear } = notice;
    if (clear) this.#drop('all');
    if (pattern !== undefined) this.#drop(pattern);
    if (keys !== undefined) this.#dropKeys(keys);
    for (const key of released ?? []) core.keys.wake(key);
    if (clear || pattern !== undefined || keys?.length) core.observer.invalidated(notice);
  }

  /** It may have named any key, so it counts as naming all. */
  #unreadable(): Notice {
    const message =
      'The bus carried a message that this version cannot read, so the local tiers were dropped. Give each cache a channel of its own.';
    this.#core.observer.busError(new TierError('TIER_FAILED', message));
    return { clear: true };
  }

  #dropKeys(written: readonly string[]): void {
    const { keys, stack, tags, writer } = this.#core;
    for (const key of written) {
      keys.supersede(key, 'suspect');
      keys.wake(key);
      for (const { outbox } of stack.asyncTiers) outbox.outdate(key);
    }
    for (const key of written) {
      if (key.startsWith(TAG_PREFIX)) tags.forget(key.slice(TAG_PREFIX.length), 'suspect');
    }
    writer.store(written.map(deletionOf), this.#localPlan)?.catch(ignore);
  }

  #drop(selector: KeySelector): void {
    const { keys, stack, tags, writer } = this.#core;
    keys.supersedeWithin(selector, 'suspect');
    for (const { outbox } of stack.asyncTiers) outbox.outdateWithin(selector);
    if (selector === 'all') tags.forgetAll();
    writer.sweep(selector, this.#localPlan).catch(ignore);
    keys.wakeAll();
  }

  #up(): void {
    if (this.state === 'up' || this.state === 'closed') return;
    const wasDown = this.state === 'down';
    this.state = 'up';
    this.error = undefined;
    if (this.#mayHaveMissed) this.#drop('all');
    this.#heardAt = Infinity;
    this.#core.stack.trustLocalTiersUntil(Infinity);
    this.#endAttempt();
    if (wasDown) this.#core.observer.busUp();
  }

  /** A frozen process runs no timer and learns of no cut, so trust runs out by the wall clock. */
  #alive(asOf: number): void {
    const maxDisconnected = this.#maxDisconnected;
    if (this.state !== 'up' || maxDisconnected === Infinity) return;
    this.#heardAt = asOf;
    this.#core.stack.trustLocalTiersUntil(asOf + LONGEST_HEARTBEAT + maxDisconnected);
  }

  #down(cause: unknown): void {
    if (this.state === 'closed') return;
    this.error = describe(cause);
    if (this.state === 'down') return;
    const { observer, stack } = this.#core;
    this.state = 'down';
    this.#mayHaveMissed = true;
    const downSince = Math.min(Date.now(), this.#heardAt + LONGEST_HEARTBEAT);
    stack.trustLocalTiersUntil(downSince + this.#maxDisconnected);
    this.#endAttempt();
    observer.busDown(this.error);
  }
}

function describe(cause: unknown): Error {
  if (cause instanceof TierError) return cause;
  return new TierError('TIER_FAILED', `The bus failed: ${reasonOf(cause)}`, { cause });
}

/**
 * A bus as a tier that holds nothing and publishes what is deleted from it. Behind a `RemoteTier` it gets
 * what every tier gets: batching, a deadline, a breaker, and a repair for each message it missed.
 */
export function createBusTier(send: Bus['publish'], processId: string): AsyncTier {
  const publish = (notice: Notice) => send(encodeMessage(processId, notice));
  async function* announce(notice: Notice): AsyncGenerator<string[]> {
    await publish(notice);
    yield [];
  }
  return {
    kind: 'bus',
    sync: false,
    inProcess: false,
    ownsData: true,
    atomic: false,
    leases: false,
    // A message that arrives late only drops a copy.
    fenced: true,
    maxBatch: 1000,
    defaultTtl: undefined,
    pack: (_key, entry) => ({ entry, bytes: 0 }),
    read: async (keys) => keys.map(() => undefined),
    async apply(operations) {
      const groups = inGroups(operations.map(({ key }) => key));
      await Promise.all(groups.map((keys) => publish({ keys })));
      return operations.map(() => true);
    },
    clear: () => announce({ clear: true }),
    deleteMatching: (pattern) => announce({ pattern }),
    ping: () => publish({}),
    close: async () => {},
  };
}

function inGroups(keys: string[]): string[][] {
  const groups: string[][] = [];
  let length = Infinity;
  for (const key of keys) {
    length += key.length;
    if (length > MAX_KEYS_LENGTH) {
      groups.push([]);
      length = key.length;
    }
    groups.at(-1)?.push(key);
  }
  return groups;
}
