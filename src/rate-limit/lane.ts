import { Lane } from '../remote/lane.js';
import { SilenceWatch } from '../remote/silence.js';
import { reasonOf, TierError } from '../support/errors.js';
import { StoreThrew } from '../tier/tier.js';
import type { Backend, Call } from './backends/backend.js';
import type { RateLimitStatus } from './types.js';

/** The most calls that are sent in one iteration of the event loop, so that a burst does not stall it. */
const MAX_PER_ITERATION = 4096;

export interface BatcherOwner<Job> {
  /** `results` has one entry for each job. */
  onResults(jobs: readonly Job[], results: readonly RateLimitStatus[], sentAt: number): void;
  onFailure(jobs: readonly Job[], error: Error): void;
  /** Takes back jobs that were queued before it was known which node holds their keys. */
  reroute(jobs: readonly Job[]): void;
}

/**
 * Sends one node's calls in batches, in order. However long its queue is, it gives up only when the
 * node has been silent for `timeout`.
 */
export class CallLane<Job extends Call> extends Lane<Job> {
  readonly #backend: Backend;
  readonly #node: string;
  readonly #timeout: number;
  readonly #owner: BatcherOwner<Job>;
  readonly #watch: SilenceWatch;
  /** The window counts these. */
  #batchesInFlight = 0;
  #discovering = false;

  constructor(backend: Backend, node: string, timeout: number, owner: BatcherOwner<Job>) {
    super();
    this.#backend = backend;
    this.#node = node;
    this.#timeout = timeout;
    this.#owner = owner;
    this.#watch = new SilenceWatch(timeout, () => backend.progress?.(node) ?? 0);
  }

  /** Jobs that have no outcome yet. */
  get pending(): number {
    return this.waiting + this.inFlight;
  }

  add(job: Job): void {
    this.push(job);
    this.schedule();
  }

  /** Removes the jobs that have not been sent. */
  takeQueued(): Job[] {
    return this.take();
  }

  /** Leaves no timer. Call it when nothing is pending. */
  stop(): void {
    this.#watch.stop();
  }

  protected cut(sent: number): number {
    const { concurrency, maxBatch } = this.#backend;
    const room = concurrency - this.#batchesInFlight;
    if (sent > 0) {
      if (room > 0) this.schedule(true);
      return 0;
    }
    // Until a cluster's layout is known, all its keys belong to the node ''.
    if (this.#node === '' && this.#backend.nodeOf?.(this.peek(0).key)) {
      this.#owner.reroute(this.take());
      return 0;
    }
    if (this.#discovering || room <= 0) return 0;
    const discovery = this.#backend.discover?.();
    if (discovery !== undefined) {
      this.#awaitLayout(discovery);
      return 0;
    }
    // The first batch leaves alone, so that the store works on it while we prepare the others.
    return Math.min((this.inFlight === 0 ? 1 : room) * maxBatch, MAX_PER_ITERATION, this.waiting);
  }

  protected send(jobs: Job[]): void {
    for (const batch of toBatches(jobs, this.#backend)) this.#sendBatch(batch);
  }

  #awaitLayout(discovery: Promise<unknown>): void {
    this.#discovering = true;
    const end = (error?: Error): void => {
      this.#discovering = false;
      if (error === undefined) this.schedule(true);
      else this.#owner.onFailure(this.takeQueued(), error);
    };
    const wait = this.#watch.start(() => end(this.#timeoutError()));
    discovery.then(
      () => this.#watch.end(wait, true) && end(),
      (cause) => this.#watch.end(wait, false) && end(storeFailure(cause)),
    );
  }

  #sendBatch(jobs: Job[]): void {
    this.#batchesInFlight++;
    const sentAt = Date.now();
    const wait = this.#watch.start(() => {
      this.#finish(jobs);
      // Those in the queue have waited for the same silent node.
      this.#owner.onFailure(jobs.concat(this.takeQueued()), this.#timeoutError());
    });
    this.#backend
      .run(jobs, () => !wait.pending)
      .then(
        (results) => {
          if (!this.#watch.end(wait, true)) return;
          this.#finish(jobs);
          this.#owner.onResults(jobs, results, sentAt);
        },
        (cause) => {
          if (!this.#watch.end(wait, false)) return;
          this.#finish(jobs);
          this.#owner.onFailure(jobs, storeFailure(cause));
        },
      );
  }

  #finish(jobs: readonly Job[]): void {
    this.#batchesInFlight--;
    this.answered(jobs.length);
  }

  #timeoutError(): TierError {
    const message = `The rate limiter's store did not answer in ${this.#timeout} ms.`;
    return new TierError('TIER_TIMEOUT', message);
  }
}

/** Splits jobs by cluster slot and by size. Those on one key keep their order. */
function toBatches<Job extends Call>(jobs: Job[], backend: Backend): Job[][] {
  if (jobs.length === 1) return [jobs];
  const batches: Job[][] = [];
  const open = new Map<number, Job[]>();
  for (const job of jobs) {
    const slot = backend.slotOf?.(job.key) ?? 0;
    let batch = open.get(slot);
    if (batch === undefined || batch.length >= backend.maxBatch) {
      batch = [];
      open.set(slot, batch);
      batches.push(batch);
    }
    batch.push(job);
  }
  return batches;
}

/** Only the text of a foreign error is kept, redacted: its fields may hold the store's URL. */
function storeFailure(thrown: unknown): Error {
  if (thrown instanceof TierError) return thrown;
  const cause = thrown instanceof StoreThrew ? thrown.cause : thrown;
  return new TierError('TIER_FAILED', `The rate limiter's store failed: ${reasonOf(cause)}`);
}
