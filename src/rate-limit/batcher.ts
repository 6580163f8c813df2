import { reasonOf, TierError } from '../support/errors.js';
import { atEndOfTick, startDeadline } from '../support/timers.js';
import { StoreThrew } from '../tier/tier.js';
import type { Backend, Call } from './backends/backend.js';
import type { RateLimitStatus } from './types.js';

/** Exactly one result for each job, or the one reason why there are none. */
export type BatchOutcome = readonly RateLimitStatus[] | Error;

type OnOutcome<Job> = (jobs: readonly Job[], outcome: BatchOutcome, askedAt: number) => void;

interface Batch<Job> {
  readonly jobs: Job[];
  readonly group: number;
  readonly askedAt: number;
  readonly cancelDeadline: () => void;
}

/**
 * Sends the calls of one tick together. A batch's deadline starts with its first call, so it covers
 * the wait behind other batches too.
 */
export class Batcher<Job extends Call> {
  /** Jobs that have no outcome yet. */
  pending = 0;
  readonly #backend: Backend;
  readonly #timeout: number;
  readonly #onOutcome: OnOutcome<Job>;
  /** By group, the unsent batch that still has room. */
  readonly #open = new Map<number, Batch<Job>>();
  readonly #unsent = new Set<Batch<Job>>();
  readonly #sent = new Set<Batch<Job>>();
  #scheduled = false;

  constructor(backend: Backend, timeout: number, onOutcome: OnOutcome<Job>) {
    this.#backend = backend;
    this.#timeout = timeout;
    this.#onOutcome = onOutcome;
  }

  add(job: Job): void {
    const group = this.#backend.groupOf(job.key);
    const batch = this.#open.get(group) ?? this.#begin(group);
    this.pending++;
    if (batch.jobs.push(job) >= this.#backend.maxBatch) this.#open.delete(group);
  }

  #begin(group: number): Batch<Job> {
    const cancelDeadline = startDeadline(this.#timeout, () => {
      const message = `The rate limiter's store did not answer in ${this.#timeout} ms.`;
      this.#end(batch, new TierError('TIER_TIMEOUT', message));
    });
    const batch: Batch<Job> = { jobs: [], group, askedAt: Date.now(), cancelDeadline };
    this.#open.set(group, batch);
    this.#unsent.add(batch);
    this.#schedule();
    return batch;
  }

  #schedule(): void {
    if (this.#scheduled || this.#unsent.size === 0) return;
    this.#scheduled = true;
    atEndOfTick(() => {
      // Redis answers batches together if they arrive together, and the two sides then take turns
      // to idle. With the first a step ahead, it works on one while we read the reply to another.
      if (this.#sendUpTo(1)) setImmediate(() => this.#sendUpTo(Infinity));
    });
  }

  /** Returns true if `count` held back a batch that the store has room for. */
  #sendUpTo(count: number): boolean {
    let left = count;
    for (const batch of this.#unsent) {
      if (this.#sent.size >= this.#backend.concurrency) break;
      if (left-- === 0) return true;
      void this.#send(batch);
    }
    this.#scheduled = false;
    return false;
  }

  async #send(batch: Batch<Job>): Promise<void> {
    this.#withdraw(batch);
    this.#sent.add(batch);
    let outcome: BatchOutcome;
    try {
      outcome = await this.#backend.run(batch.jobs, () => !this.#sent.has(batch));
    } catch (cause) {
      outcome = storeFailure(cause);
    }
    this.#end(batch, outcome);
  }

  #withdraw(batch: Batch<Job>): boolean {
    if (this.#open.get(batch.group) === batch) this.#open.delete(batch.group);
    return this.#unsent.delete(batch);
  }

  #end(batch: Batch<Job>, outcome: BatchOutcome): void {
    if (!this.#sent.delete(batch) && !this.#withdraw(batch)) return;
    batch.cancelDeadline();
    this.pending -= batch.jobs.length;
    this.#onOutcome(batch.jobs, outcome, batch.askedAt);
    this.#schedule();
  }
}

/** Only the text of a foreign error is kept, redacted: its fields may hold the store's URL. */
function storeFailure(thrown: unknown): Error {
  if (thrown instanceof TierError) return thrown;
  const cause = thrown instanceof StoreThrew ? thrown.cause : thrown;
  return new TierError('TIER_FAILED', `The rate limiter's store failed: ${reasonOf(cause)}`);
}
