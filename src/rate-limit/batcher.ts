import { TurnScheduler } from '../resilience/scheduler.js';
import { SilenceWatch } from '../resilience/silence.js';
import { reasonOf, TierError } from '../support/errors.js';
import { StoreThrew } from '../tier/tier.js';
import type { Backend, Call } from './backends/backend.js';
import type { RateLimitStatus } from './types.js';

/** The most calls that are sent in one turn of the event loop, so that a burst does not stall it. */
const MAX_PER_TURN = 4096;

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
export class CallBatcher<Job extends Call> {
  /** Jobs that have no outcome yet. */
  pending = 0;
  readonly #backend: Backend;
  readonly #node: string;
  readonly #timeout: number;
  readonly #owner: BatcherOwner<Job>;
  readonly #watch: SilenceWatch;
  readonly #scheduler = new TurnScheduler(() => this.#flush());
  readonly #queue: Job[] = [];
  #inFlight = 0;
  #discovering = false;

  constructor(backend: Backend, node: string, timeout: number, owner: BatcherOwner<Job>) {
    this.#backend = backend;
    this.#node = node;
    this.#timeout = timeout;
    this.#owner = owner;
    this.#watch = new SilenceWatch(timeout, () => backend.progress?.(node) ?? 0);
  }

  add(job: Job): void {
    this.pending++;
    this.#queue.push(job);
    this.#scheduler.schedule(this.#inFlight > 0);
  }

  /** Removes the jobs that have not been sent. */
  takeQueued(): Job[] {
    this.pending -= this.#queue.length;
    return this.#queue.splice(0);
  }

  /** Leaves no timer. Call it when nothing is pending. */
  stop(): void {
    this.#watch.stop();
  }

  /** Returns how many calls it sent. */
  #flush(): number {
    const { concurrency, maxBatch } = this.#backend;
    this.#rerouteIfMoved();
    if (this.#queue.length === 0 || this.#discovering || this.#inFlight >= concurrency) return 0;
    const discovery = this.#backend.discover?.();
    if (discovery !== undefined) {
      this.#awaitLayout(discovery);
      return 0;
    }
    // The first batch leaves alone, so that the store works on it while we prepare the others.
    const batches = this.#inFlight === 0 ? 1 : concurrency - this.#inFlight;
    const jobs = this.#queue.splice(0, Math.min(batches * maxBatch, MAX_PER_TURN));
    for (const batch of toBatches(jobs, this.#backend)) this.#send(batch);
    if (this.#inFlight < concurrency) this.#continue();
    return jobs.length;
  }

  #continue(): void {
    if (this.#queue.length > 0) this.#scheduler.schedule(true);
  }

  #awaitLayout(discovery: Promise<unknown>): void {
    this.#discovering = true;
    const end = (error?: Error): void => {
      this.#discovering = false;
      if (error === undefined) this.#continue();
      else this.#owner.onFailure(this.takeQueued(), error);
    };
    const wait = this.#watch.start(() => end(this.#timeoutError()));
    discovery.then(
      () => this.#watch.end(wait, true) && end(),
      (cause) => this.#watch.end(wait, false) && end(storeFailure(cause)),
    );
  }

  /** Until a cluster's layout is known, all its keys belong to the node ''. */
  #rerouteIfMoved(): void {
    const [first] = this.#queue;
    if (this.#node !== '' || first === undefined || !this.#backend.nodeOf?.(first.key)) return;
    this.#owner.reroute(this.takeQueued());
  }

  #send(jobs: Job[]): void {
    this.#inFlight++;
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
    this.#inFlight--;
    this.pending -= jobs.length;
    this.#continue();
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
