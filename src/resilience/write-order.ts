import { PassingMap } from '../support/passing-map.js';
import type { Operation, Outcome, WriteOperation } from '../tier/operations.js';
import { isTimeout } from './faults.js';

/** An operation that has not ended. */
export interface Pending {
  readonly operation: Operation;
  /** Whether the tier needs a repair if it misses this. */
  readonly required: boolean;
  /** Higher for a later write. 0 for an operation that changes no entry. */
  readonly sequence: number;
  /** True while it waits for a step of a sweep. */
  blocked: boolean;
  /** Tells the caller, unless the caller has been told of a timeout already. */
  answer: ((outcome: Outcome) => void) | undefined;
}

/** The operations on one key that have not ended, oldest first. */
export interface KeyQueue {
  readonly key: string;
  readonly pending: Pending[];
  /** How many of the first are on their way to the store. */
  sending: number;
  /** True while a batcher has the queue. */
  scheduled: boolean;
  /** The last set or delete. */
  latest: Pending | undefined;
}

export interface WriteOrderOwner {
  /** Hands a queue whose first operations may go to the batcher of its key's server. */
  schedule(queue: KeyQueue): void;
  /** A required write failed, and no later one is on its way to replace it. */
  missed(key: string): void;
}

interface Barrier {
  readonly upTo: number;
  left: number;
  readonly resolve: () => void;
}

/**
 * Makes the operations on one key reach the tier in call order. It guards against this interleaving:
 * a set and then a delete go out on two connections of a pool, and the set arrives last. So a key
 * has one request on its way at a time, and what comes meanwhile goes together in the next.
 */
export class WriteOrder {
  /** How many writes have not landed yet. */
  size = 0;
  readonly #owner: WriteOrderOwner;
  readonly #queues = new PassingMap<string, KeyQueue>();
  #barriers: Barrier[] = [];
  #sequence = 0;

  constructor(owner: WriteOrderOwner) {
    this.#owner = owner;
  }

  /** The write that is about to replace whatever the tier holds for `key`. */
  latest(key: string): WriteOperation | undefined {
    return this.#queues.get(key)?.latest?.operation as WriteOperation | undefined;
  }

  /** Whether a load is on its way to replace the key's entry. */
  isReplacing(key: string): boolean {
    const replaces = ({ operation }: Pending) => operation.type === 'commit' && operation.replaces;
    return this.#queues.get(key)?.pending.some(replaces) ?? false;
  }

  /** The operation waits for `after`, which resolves to the failure of what it waited for, if any. */
  add(operation: Operation, required: boolean, after?: Promise<unknown>): Promise<Outcome> {
    return new Promise((answer) => {
      const { key } = operation;
      const changes = changesEntry(operation);
      const sequence = changes ? ++this.#sequence : 0;
      const pending = { operation, required, sequence, blocked: after !== undefined, answer };
      let queue = this.#queues.get(key);
      if (queue !== undefined) queue.pending.push(pending);
      else {
        queue = { key, pending: [pending], sending: 0, scheduled: false, latest: undefined };
        // Nothing needs to wait for an operation that only looks.
        if (changes) this.#queues.set(key, queue);
      }
      if (changes) this.size++;
      if (overwrites(operation)) queue.latest = pending;
      if (after !== undefined) this.#unblockLater(queue, pending, after);
      else this.#advance(queue);
    });
  }

  /** Resolves once every write made so far has landed or failed. */
  settled(): Promise<void> {
    return new Promise((resolve) => {
      if (this.size === 0) resolve();
      else this.#barriers.push({ upTo: this.#sequence, left: this.size, resolve });
    });
  }

  /** The queue's request has ended. Its outcomes are those of `outcomes` from the index `from` on. */
  finish(queue: KeyQueue, outcomes: Outcome[] | Error, from: number): void {
    let failure: Error | undefined;
    for (let at = 0; at < queue.sending; at++) {
      const pending = queue.pending[at] as Pending;
      let outcome = outcomes instanceof Error ? outcomes : (outcomes[from + at] ?? true);
      // Behind a write that failed, anything but another write has seen a value that should be gone.
      if (!overwrites(pending.operation)) outcome = failure ?? outcome;
      else if (outcome instanceof Error) failure = outcome;
      this.#settle(queue, pending, outcome);
    }
    const rest = queue.pending.splice(queue.sending);
    queue.pending.length = 0;
    queue.sending = 0;
    queue.scheduled = false;
    // Behind a timeout nothing goes on, since those calls have waited through it already.
    if (isTimeout(outcomes)) failure = outcomes;
    for (const pending of rest) {
      const goesOn =
        failure === undefined || (overwrites(pending.operation) && !isTimeout(failure));
      if (goesOn) queue.pending.push(pending);
      else this.#settle(queue, pending, failure as Error);
    }
    this.#advance(queue);
  }

  #unblockLater(queue: KeyQueue, pending: Pending, after: Promise<unknown>): void {
    void after.then((failure) => {
      pending.blocked = false;
      const at = queue.pending.indexOf(pending);
      if (at < 0) return;
      if (isTimeout(failure)) {
        queue.pending.splice(at, 1);
        this.#settle(queue, pending, failure);
      }
      this.#advance(queue);
    });
  }

  #advance(queue: KeyQueue): void {
    if (queue.scheduled) return;
    const first = queue.pending[0];
    if (first === undefined) {
      if (this.#queues.get(queue.key) === queue) this.#queues.delete(queue.key);
    } else if (!first.blocked) {
      queue.scheduled = true;
      this.#owner.schedule(queue);
    }
  }

  #settle(queue: KeyQueue, pending: Pending, outcome: Outcome): void {
    const { latest } = queue;
    if (latest === pending) queue.latest = undefined;
    if (outcome instanceof Error && pending.required && (latest === pending || !latest?.required)) {
      this.#owner.missed(queue.key);
    }
    if (pending.sequence > 0) {
      this.size--;
      if (this.#barriers.length > 0) this.#pass(pending.sequence);
    }
    pending.answer?.(outcome);
  }

  #pass(sequence: number): void {
    this.#barriers = this.#barriers.filter((barrier) => {
      if (sequence <= barrier.upTo && --barrier.left === 0) barrier.resolve();
      return barrier.left > 0;
    });
  }
}

export function overwrites(operation: Operation): operation is WriteOperation {
  return operation.type === 'set' || operation.type === 'delete';
}

export function changesEntry({ type }: Operation): boolean {
  return type !== 'acquire' && type !== 'inspect' && type !== 'renew';
}
