import { soon } from '../support/timers.js';
import type { Operation, Outcome, WriteOperation } from '../tier/operations.js';
import type { AsyncTier } from '../tier/tier.js';
import { isTimeout } from './faults.js';
import type { RoundTrips } from './round-trips.js';
import { TurnScheduler } from './scheduler.js';
import { allowanceFor, BATCH_BYTES } from './sizes.js';
import { type KeyQueue, overwrites, type WriteOrder } from './write-order.js';

/** How much may be on its way to one server. The rest waits here, under no deadline. */
const MAX_KEYS_IN_FLIGHT = 4000;
const MAX_BYTES_IN_FLIGHT = 32 * 1024 * 1024;
/** Less for a fenced store, which refuses a write that has spent too long behind others. */
const MAX_FENCED_BYTES_IN_FLIGHT = 4 * 1024 * 1024;
const MAX_OPERATIONS_PER_KEY = 500;

export interface WriteBatcherParts {
  readonly driver: AsyncTier;
  readonly trips: RoundTrips;
  readonly order: WriteOrder;
  report(error: Error, key: string | undefined): Error;
  /** These timed out, and may still land. */
  abandoned(operations: Operation[], work: Promise<unknown>): void;
  /** This one is tried again, so it is still what the tier ought to hold. */
  retried(operation: WriteOperation): void;
}

interface Batch {
  readonly queues: KeyQueue[];
  readonly operations: Operation[];
  readonly bytes: number;
  /** How many silences there had been when it left. */
  readonly silences: number;
}

/**
 * Gathers the operations for one server into few round trips, which travel side by side.
 *
 * When the server falls silent with writes still in line, their callers are answered, since a call
 * waits for one timeout only. The writes themselves get one more try, so that a single stall does not
 * lose a whole bulk write. A second silence in a row is an outage, and they become repairs.
 */
export class WriteBatcher {
  readonly #parts: WriteBatcherParts;
  readonly #scheduler = new TurnScheduler(() => this.#flush());
  #line: KeyQueue[] = [];
  /** How many of those have been sent. */
  #sent = 0;
  #keysInFlight = 0;
  #bytesInFlight = 0;
  /** Whether the last flush had to leave some in line. */
  #backedUp = false;
  #silences = 0;
  /** True from a silence that found writes in line until the next answer. */
  #retrying = false;

  constructor(parts: WriteBatcherParts) {
    this.#parts = parts;
  }

  add(queue: KeyQueue): void {
    if (this.#line.push(queue) > 1) return;
    if (this.#isEager()) soon(() => this.#flush());
    else this.#scheduler.schedule(this.#keysInFlight > 0);
  }

  /** Calls a store that gains nothing from gathering at once, and in the caller's async context. */
  sendIfEager(isBatchCall: boolean): void {
    if (this.#line.length > 0 && this.#isEager()) this.#flush(isBatchCall);
  }

  #isEager(): boolean {
    const { inProcess, maxBatch } = this.#parts.driver;
    return inProcess || maxBatch === 1;
  }

  #hasRoom(): boolean {
    const maxBytes = this.#parts.driver.fenced ? MAX_FENCED_BYTES_IN_FLIGHT : MAX_BYTES_IN_FLIGHT;
    return this.#keysInFlight < MAX_KEYS_IN_FLIGHT && this.#bytesInFlight < maxBytes;
  }

  #flush(isBatchCall = false): number {
    let count = 0;
    while (this.#sent < this.#line.length && this.#hasRoom()) {
      const batch = this.#nextBatch();
      count += batch.queues.length;
      this.#send(batch, isBatchCall);
    }
    this.#backedUp = this.#sent < this.#line.length;
    if (this.#sent > this.#line.length / 2) this.#line = this.#takeUnsent();
    return count;
  }

  #takeUnsent(): KeyQueue[] {
    const unsent = this.#line.slice(this.#sent);
    this.#line = [];
    this.#sent = 0;
    return unsent;
  }

  #nextBatch(): Batch {
    const { maxBatch, inProcess } = this.#parts.driver;
    const queues: KeyQueue[] = [];
    const operations: Operation[] = [];
    let bytes = 0;
    do {
      const queue = this.#line[this.#sent++] as KeyQueue;
      queues.push(queue);
      for (const { operation, blocked } of queue.pending) {
        if (blocked || queue.sending === MAX_OPERATIONS_PER_KEY) break;
        if (queue.sending > 0 && bytes >= BATCH_BYTES) break;
        queue.sending++;
        operations.push(operation);
        if (!inProcess) bytes += sizeOf(operation);
      }
    } while (this.#sent < this.#line.length && operations.length < maxBatch && bytes < BATCH_BYTES);
    return { queues, operations, bytes, silences: this.#silences };
  }

  #send(batch: Batch, isBatchCall: boolean): void {
    const { driver, trips } = this.#parts;
    const { queues, operations, bytes } = batch;
    this.#keysInFlight += queues.length;
    this.#bytesInFlight += bytes;
    trips.run<Outcome[]>({
      extra: allowanceFor(bytes),
      send: (deadline) => driver.apply(operations, deadline, isBatchCall),
      done: (outcomes) => {
        this.#keysInFlight -= queues.length;
        this.#bytesInFlight -= bytes;
        if (outcomes instanceof Error) this.#failed(batch, outcomes);
        else this.#answered(batch, outcomes);
        if (this.#line.length > 0) this.#scheduler.schedule(true);
      },
      abandoned: (work) => this.#parts.abandoned(operations, work),
    });
  }

  #answered({ queues, operations }: Batch, outcomes: Outcome[]): void {
    const { order, report } = this.#parts;
    this.#retrying = false;
    for (let at = 0; at < outcomes.length; at++) {
      const outcome = outcomes[at];
      if (typeof outcome !== 'object') continue;
      if (outcome instanceof Error) outcomes[at] = report(outcome, operations[at]?.key);
      else if (outcome.entry instanceof Error) report(outcome.entry, operations[at]?.key);
    }
    let from = 0;
    for (const queue of queues) {
      const { sending } = queue;
      order.finish(queue, outcomes, from);
      from += sending;
    }
  }

  #failed({ queues, operations, silences }: Batch, cause: Error): void {
    const error = this.#parts.report(cause, operations.length > 1 ? undefined : operations[0]?.key);
    if (isTimeout(cause)) this.#timedOut(queues, silences, error);
    else this.#fail(queues, error);
  }

  #timedOut(queues: KeyQueue[], silences: number, error: Error): void {
    const unsent = this.#backedUp || this.#retrying ? this.#takeUnsent() : [];
    // Batches that were on their way together fall silent together, which counts once.
    if (silences === this.#silences) {
      this.#silences++;
      this.#retrying = unsent.length > 0 && !this.#retrying;
    }
    const all = [...queues, ...unsent];
    if (this.#retrying) this.#line = all.filter((queue) => this.#keepWithoutCallers(queue, error));
    else this.#fail(all, error);
  }

  #keepWithoutCallers(queue: KeyQueue, error: Error): boolean {
    // An atomic update or a lease is of no use to a caller who has been told that it failed.
    if (!queue.pending.every(({ operation }) => overwrites(operation))) {
      this.#fail([queue], error);
      return false;
    }
    queue.sending = 0;
    for (const pending of queue.pending) {
      this.#parts.retried(pending.operation as WriteOperation);
      pending.answer?.(error);
      pending.answer = undefined;
    }
    return true;
  }

  #fail(queues: KeyQueue[], error: Error): void {
    for (const queue of queues) this.#parts.order.finish(queue, error, 0);
  }
}

function sizeOf(operation: Operation): number {
  return operation.key.length + ('packed' in operation ? (operation.packed?.bytes ?? 0) : 0);
}
