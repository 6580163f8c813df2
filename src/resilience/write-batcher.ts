import { PassingMap } from '../support/passing-map.js';
import type { Operation, Outcome, WriteOperation } from '../tier/operations.js';
import { covers, type KeySelector } from '../tier/pattern.js';
import { afterNextWrite, Overlap } from './overlap.js';
import { isTimeout } from './round-trips.js';

/** Keeps one round trip short enough for its deadline. */
const MAX_BATCH_BYTES = 4 * 1024 * 1024;

export interface WriteBatcherOwner {
  readonly maxBatch: number;
  schedule(flush: () => void): void;
  /** One round trip. Never rejects. */
  transmit(operations: Operation[]): Promise<Outcome[] | Error>;
  /** A required write failed, and no later one is on its way to replace it. */
  missed(key: string): void;
}

interface Pending {
  readonly operation: Operation;
  readonly required: boolean;
  readonly resolve: (outcome: Outcome) => void;
}

interface Sweep {
  readonly selector: KeySelector;
  /** Later operations on keys that it covers. */
  readonly held: Pending[];
  done: Promise<unknown>;
}

/**
 * Sends the operations of one tick as one batch, and makes those on one key reach the tier in call
 * order: a key's operation is held back while an earlier write or sweep of that key is under way.
 */
export class WriteBatcher {
  readonly #owner: WriteBatcherOwner;
  readonly #overlap = new Overlap();
  #queue: Pending[] = [];
  /** The keys being written now, each with the operations that wait for it. */
  readonly #busy = new PassingMap<string, Pending[] | undefined>();
  /** Each key's last set or delete, until it has landed. */
  readonly #latest = new PassingMap<string, Pending>();
  readonly #unsettled = new PassingMap<Pending, Promise<unknown>>();
  readonly #sweeps: Sweep[] = [];

  constructor(owner: WriteBatcherOwner) {
    this.#owner = owner;
  }

  /** How many writes have not landed yet. */
  get size(): number {
    return this.#unsettled.size;
  }

  /** The write that is about to replace whatever the tier holds for `key`. */
  latest(key: string): WriteOperation | undefined {
    return this.#latest.get(key)?.operation as WriteOperation | undefined;
  }

  isSweeping(key: string): boolean {
    return this.#sweepOf(key) !== undefined;
  }

  send(operation: Operation, required: boolean): Promise<Outcome> {
    let resolve!: Pending['resolve'];
    const outcome = new Promise<Outcome>((settle) => {
      resolve = settle;
    });
    const pending = { operation, required, resolve };
    const { type, key } = operation;
    if (overwrites(operation)) this.#latest.set(key, pending);
    if (changesTier(operation)) this.#unsettled.set(pending, outcome);
    const sweep = this.#sweepOf(key);
    // A renewal changes nothing that a sweep cares about, and would hold up the others' renewals.
    if (sweep === undefined || type === 'renew') this.#enqueue(pending);
    else sweep.held.push(pending);
    return outcome;
  }

  /** Runs `work`, which never rejects, after all earlier writes and before later ones in `selector`. */
  sweep(selector: KeySelector, work: () => Promise<Error | undefined>): Promise<Error | undefined> {
    for (const key of this.#latest.keys()) if (covers(selector, key)) this.#latest.delete(key);
    const earlier = this.settled();
    const sweep: Sweep = { selector, held: [], done: earlier };
    this.#sweeps.push(sweep);
    const done = earlier.then(work).then((error) => {
      this.#sweeps.shift();
      this.#release(sweep.held, error);
      return error;
    });
    sweep.done = done;
    return done;
  }

  /** Resolves once every write and sweep made so far has landed or failed. */
  settled(): Promise<unknown> {
    return Promise.all([...this.#unsettled.values(), this.#sweeps.at(-1)?.done]);
  }

  #sweepOf(key: string): Sweep | undefined {
    if (this.#sweeps.length === 0) return undefined;
    return this.#sweeps.findLast((sweep) => covers(sweep.selector, key));
  }

  #enqueue(pending: Pending, secondHalf = false): void {
    const { key } = pending.operation;
    if (this.#busy.has(key)) {
      const held = this.#busy.get(key);
      if (held === undefined) this.#busy.set(key, [pending]);
      else held.push(pending);
    } else if (this.#queue.push(pending) === 1) {
      const schedule = secondHalf ? afterNextWrite : this.#owner.schedule;
      schedule(() => void this.#flush(!secondHalf));
    }
  }

  async #flush(maySplit: boolean): Promise<void> {
    const queue = this.#queue;
    const later = maySplit ? this.#overlap.secondHalfOf(queue) : [];
    this.#queue = [];
    const written = new Set<string>();
    for (const { operation } of queue) if (changesTier(operation)) written.add(operation.key);
    for (const key of written) this.#busy.set(key, undefined);
    for (const pending of later) this.#enqueue(pending, true);

    const failures = new Map<string, Error>();
    let timeout: Error | undefined;
    // One batch after another: sent together, the last would spend its deadline behind the rest.
    for (let from = 0; from < queue.length; ) {
      const batch = nextBatch(queue, from, this.#owner.maxBatch);
      const outcomes = timeout ?? (await this.#owner.transmit(batch.map((each) => each.operation)));
      if (isTimeout(outcomes)) timeout = outcomes;
      batch.forEach((pending, at) => {
        const { operation } = pending;
        let outcome = outcomes instanceof Error ? outcomes : (outcomes[at] ?? true);
        if (!overwrites(operation)) {
          if (failures.size > 0) outcome = failures.get(operation.key) ?? outcome;
        } else if (outcome instanceof Error) failures.set(operation.key, outcome);
        this.#settle(pending, outcome);
      });
      from += batch.length;
    }

    for (const key of written) {
      const held = this.#busy.get(key);
      this.#busy.delete(key);
      if (held !== undefined) this.#release(held, timeout ?? failures.get(key));
    }
  }

  /**
   * Behind a write that failed, only another write may go on: anything else would see the value that
   * ought to be gone. Behind a timeout nothing does, since those calls have paid for it already (G4).
   */
  #release(held: Pending[], failure: Error | undefined): void {
    for (const pending of held) {
      const goesOn = overwrites(pending.operation) && !isTimeout(failure);
      if (failure === undefined || goesOn) this.#enqueue(pending);
      else this.#settle(pending, failure);
    }
  }

  #settle(pending: Pending, outcome: Outcome): void {
    if (this.#unsettled.delete(pending)) {
      const { key } = pending.operation;
      const latest = this.#latest.get(key);
      if (latest === pending) this.#latest.delete(key);
      const replaced = latest !== pending && latest?.required;
      if (outcome instanceof Error && pending.required && !replaced) this.#owner.missed(key);
    }
    pending.resolve(outcome);
  }
}

function overwrites({ type }: Operation): boolean {
  return type === 'set' || type === 'delete';
}

function changesTier({ type }: Operation): boolean {
  return type !== 'acquire' && type !== 'inspect' && type !== 'renew';
}

function nextBatch(queue: Pending[], from: number, maxBatch: number): Pending[] {
  const limit = Math.min(queue.length, from + maxBatch);
  let to = from;
  for (let bytes = 0; to < limit && bytes < MAX_BATCH_BYTES; to++) {
    const { operation } = queue[to] as Pending;
    bytes += operation.key.length + ('packed' in operation ? (operation.packed?.bytes ?? 0) : 0);
  }
  return queue.slice(from, to);
}
