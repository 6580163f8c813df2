import { Breaker } from '../resilience/breaker.js';
import { ignore } from '../support/errors.js';
import type { Backend, Call } from './backends/backend.js';
import { Batcher, type BatchOutcome } from './batcher.js';
import { DONE, toResult } from './decide.js';
import { PROBE_ID, storedKey, storedPrefix } from './keys.js';
import { Refusals } from './refusals.js';
import type { Request } from './request.js';
import type { Settings } from './settings.js';
import type { Table } from './table.js';
import type { RateLimitStatus } from './types.js';

/** Calls that may wait for the store at once. Further ones are treated as if it had failed. */
const MAX_PENDING = 100_000;
/** Nobody knows when the store is back, so this `retryAfter` is only advice. */
const RETRY_DENIED = 1000;
const FAILED: RateLimitStatus = { ...DONE, degraded: true };

interface Job extends Call {
  readonly resolve: (result: RateLimitStatus) => void;
  /** The count of changes when it was asked. */
  readonly epoch: number;
}

/** Gets each request an answer in time: from the store if it can, or else from `onStoreError`. */
export class Remote {
  storeErrors = 0;
  readonly #settings: Settings;
  readonly #prefix: string;
  readonly #local: Table;
  readonly #onError: (error: Error) => void;
  readonly #batcher: Batcher<Job>;
  readonly #refusals: Refusals;
  readonly #breaker: Breaker;
  #epoch = 0;
  #stopped = false;
  #onDrained: (() => void) | undefined;

  constructor(backend: Backend, settings: Settings, local: Table, onError: (error: Error) => void) {
    this.#settings = settings;
    this.#prefix = storedPrefix(settings.name);
    this.#local = local;
    this.#onError = onError;
    this.#refusals = new Refusals(settings.refusalTtl);
    this.#batcher = new Batcher(backend, settings.storeTimeout, (jobs, outcome, askedAt) =>
      this.#settle(jobs, outcome, askedAt),
    );
    this.#breaker = new Breaker({ probe: () => this.#probe(), onOpen: ignore, onClose: ignore });
  }

  get available(): boolean {
    return !this.#breaker.open;
  }

  /** Never rejects. */
  ask(request: Request): RateLimitStatus | Promise<RateLimitStatus> {
    // An aborted waiter's refund can come this late, and would connect the store again.
    if (this.#stopped) return FAILED;
    const { action, id } = request;
    if (action === 'block' || action === 'reset' || action === 'refund') {
      this.#epoch++;
      this.#refusals.forget(id);
      // So that a block still holds here if the store fails later.
      if (action !== 'refund') this.#local.decide(request);
    }
    const refusal = this.#refusals.recall(request);
    if (refusal !== undefined) return refusal;
    if (this.#breaker.open || this.#batcher.pending >= MAX_PENDING) return this.#fallBack(request);
    return this.#send(request);
  }

  /** Resolves once every call has its answer, which takes one timeout at most. */
  async stop(): Promise<void> {
    this.#stopped = true;
    this.#breaker.stop();
    if (this.#batcher.pending === 0) return;
    await new Promise<void>((resolve) => {
      this.#onDrained = resolve;
    });
  }

  #send(request: Request): Promise<RateLimitStatus> {
    const key = storedKey(this.#prefix, request.id);
    return new Promise((resolve) => {
      this.#batcher.add({ key, request, resolve, epoch: this.#epoch });
    });
  }

  #settle(jobs: readonly Job[], outcome: BatchOutcome, askedAt: number): void {
    if (outcome instanceof Error) {
      this.#breaker.failed(outcome);
      const probing = jobs.every((job) => job.request.id === PROBE_ID);
      for (const job of jobs) job.resolve(probing ? FAILED : this.#fallBack(job.request));
      if (!probing) this.#onError(outcome);
    } else {
      this.#breaker.succeeded();
      jobs.forEach(({ request, resolve, epoch }, at) => {
        const result = outcome[at] as RateLimitStatus;
        // A refusal that was on its way when `reset` was called must not outlive the reset.
        if (epoch === this.#epoch) this.#refusals.note(request, result, askedAt);
        resolve(result);
      });
    }
    if (this.#batcher.pending === 0) this.#onDrained?.();
  }

  #fallBack(request: Request): RateLimitStatus {
    this.storeErrors++;
    const { action, plan } = request;
    if (action === 'block' || action === 'reset') return FAILED;
    const [rule] = plan.rules;
    const now = Date.now();
    switch (this.#settings.onStoreError) {
      case 'allow':
        return { ...toResult(rule, rule.burst, now, 0, false), degraded: true };
      case 'deny':
        return { ...toResult(rule, 0, now + RETRY_DENIED, RETRY_DENIED, false), degraded: true };
      default:
        return { ...this.#local.decide(request), degraded: true };
    }
  }

  /** A write, because a store that is full or read-only still answers a ping. */
  async #probe(): Promise<void> {
    const request: Request = {
      action: 'block',
      key: PROBE_ID,
      id: PROBE_ID,
      plan: this.#settings.plan,
      amount: 1000,
      priority: 'background',
    };
    if ((await this.#send(request)).degraded) throw this.#breaker.error;
  }
}
