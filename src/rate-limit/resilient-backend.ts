import { Breaker } from '../remote/nodes.js';
import { ignore } from '../support/errors.js';
import type { Backend, Call } from './backends/backend.js';
import { FAILED, fallBack } from './fallback.js';
import { PROBE_ID, storedKey, storedPrefix } from './keys.js';
import { CallLane } from './lane.js';
import type { LedgerTable } from './ledger-table.js';
import { RefusalCache } from './refusal-cache.js';
import { createRequest, type Request } from './request.js';
import type { Settings } from './settings.js';
import type { RateLimiterStats, RateLimitStatus } from './types.js';

/** Calls that may wait for one node at once. Further ones are refused. */
const MAX_PENDING = 100_000;
/** How many ids are tried in search of one that a given node holds. */
const PROBE_IDS = 4096;

/** Sees a result before its caller does. It saves a second promise on each call. */
type OnDecision = (request: Request, result: RateLimitStatus) => unknown;

interface Job extends Call {
  readonly resolve: (result: RateLimitStatus) => void;
  readonly onDecision: OnDecision;
  /** The count of refunds, blocks and resets when the call was made. */
  readonly epoch: number;
}

/** One server of the store. Each has its own queue, and fails without the others. */
interface StoreNode {
  readonly lane: CallLane<Job>;
  readonly breaker: Breaker;
}

/** Gets each request an answer: from the store if it can, or else from `onStoreError`. */
export class ResilientBackend {
  storeErrors = 0;
  readonly #backend: Backend;
  readonly #settings: Settings;
  readonly #prefix: string;
  readonly #local: LedgerTable;
  readonly #onError: (error: Error) => void;
  readonly #refusals: RefusalCache;
  readonly #nodes = new Map<string, StoreNode>();
  #epoch = 0;
  #stopped = false;
  #onDrained: (() => void) | undefined;

  constructor(
    backend: Backend,
    settings: Settings,
    local: LedgerTable,
    onError: (error: Error) => void,
  ) {
    this.#backend = backend;
    this.#settings = settings;
    this.#prefix = storedPrefix(settings.name);
    this.#local = local;
    this.#onError = onError;
    this.#refusals = new RefusalCache(settings.refusalTtl);
  }

  get available(): boolean {
    return [...this.#nodes.values()].every((node) => !node.breaker.open);
  }

  /** Whether a node's latest batch failed, so that its client may hold calls that never end. */
  get failing(): boolean {
    return [...this.#nodes.values()].some((node) => node.breaker.failures > 0);
  }

  /** Empty for a store that is one server. */
  nodes(): NonNullable<RateLimiterStats['nodes']> {
    const names = (this.#backend.nodes?.() ?? []).filter((name) => name !== '');
    return names.map((name) => ({ name, available: !this.#nodes.get(name)?.breaker.open }));
  }

  /** Never rejects. */
  execute(request: Request, onDecision: OnDecision = ignore): Promise<RateLimitStatus> {
    return new Promise((resolve) => {
      const known = this.#answerLocally(request);
      if (known !== undefined) {
        onDecision(request, known);
        return resolve(known);
      }
      const key = storedKey(this.#prefix, request.id);
      this.#route({ key, request, resolve, onDecision, epoch: this.#epoch });
    });
  }

  /** Resolves once every call has its answer. A silent store delays that by one timeout. */
  async stop(): Promise<void> {
    this.#stopped = true;
    for (const { breaker } of this.#nodes.values()) breaker.stop();
    await new Promise<void>((resolve) => {
      this.#onDrained = resolve;
      this.#checkDrained();
    });
    for (const { lane } of this.#nodes.values()) lane.stop();
  }

  /** Applies the request to what this process remembers. Returns its answer, if that is all it needs. */
  #answerLocally(request: Request): RateLimitStatus | undefined {
    // An aborted waiter's refund can come this late, and would connect the store again.
    if (this.#stopped) return FAILED;
    const { action, id } = request;
    if (action !== 'block' && action !== 'reset' && action !== 'refund') {
      return this.#refusals.recall(request);
    }
    if (request.of?.degraded) {
      this.#local.decide(request);
      return FAILED;
    }
    this.#epoch++;
    this.#refusals.forget(id);
    // So that a block still holds here if the store fails later.
    if (action !== 'refund') this.#local.decide(request);
    return undefined;
  }

  #route(job: Job): void {
    const { lane, breaker } = this.#nodeFor(job.key);
    if (breaker.open) this.#degrade(job, this.#settings.onStoreError);
    // The store works, and may have given out the whole limit, so a count from zero would double it.
    else if (lane.pending >= MAX_PENDING) this.#degrade(job, 'deny');
    else lane.add(job);
  }

  #nodeFor(key: string): StoreNode {
    const name = this.#backend.nodeOf?.(key) ?? '';
    return this.#nodes.get(name) ?? this.#addNode(name);
  }

  #addNode(name: string): StoreNode {
    this.#forgetFormerNodes();
    const breaker = new Breaker(() => this.#probe(name, node));
    const lane = new CallLane<Job>(this.#backend, name, this.#settings.storeTimeout, {
      onResults: (jobs, results, sentAt) => {
        breaker.succeeded();
        jobs.forEach((job, at) => {
          this.#accept(job, results[at] as RateLimitStatus, sentAt);
        });
        this.#checkDrained();
      },
      onFailure: (jobs, error) => {
        breaker.failed(error);
        this.#fail(breaker.open ? jobs.concat(lane.takeQueued()) : jobs, error);
        this.#checkDrained();
      },
      reroute: (jobs) => {
        for (const job of jobs) {
          if (isProbe(job)) this.#nodeFor(job.key).lane.add(job);
          else this.#route(job);
        }
        this.#checkDrained();
      },
    });
    const node: StoreNode = { lane, breaker };
    if (this.#stopped) breaker.stop();
    this.#nodes.set(name, node);
    return node;
  }

  /** A cluster's servers come and go. */
  #forgetFormerNodes(): void {
    const current = this.#backend.nodes?.() ?? [];
    for (const [name, { lane, breaker }] of this.#nodes) {
      if (lane.pending > 0 || current.includes(name)) continue;
      breaker.stop();
      lane.stop();
      this.#nodes.delete(name);
    }
  }

  #accept(job: Job, result: RateLimitStatus, sentAt: number): void {
    const { request } = job;
    // A refusal that was on its way when `reset` was called must not outlive the reset.
    if (job.epoch === this.#epoch) {
      this.#refusals.note(request, result, sentAt);
      if (result.blocked && request.blockDuration > 0) {
        const amount = Math.min(request.blockDuration, result.retryAfter);
        this.#local.decide({ ...request, action: 'block', amount });
      }
    }
    settle(job, result);
  }

  #fail(jobs: readonly Job[], error: Error): void {
    for (const job of jobs) {
      if (isProbe(job)) settle(job, FAILED);
      else this.#degrade(job, this.#settings.onStoreError);
    }
    if (!jobs.every(isProbe)) this.#onError(error);
  }

  #degrade(job: Job, policy: Settings['onStoreError']): void {
    this.storeErrors++;
    settle(job, fallBack(job.request, policy, this.#local));
  }

  #checkDrained(): void {
    if (this.#onDrained === undefined) return;
    if ([...this.#nodes.values()].every((node) => node.lane.pending === 0)) this.#onDrained();
  }

  /** A write, because a store that is full or read-only still answers a ping. */
  async #probe(name: string, { lane, breaker }: StoreNode): Promise<void> {
    const id = this.#probeIdOn(name);
    // The node holds no keys any more, as after a failover.
    if (id === undefined) return;
    const block = createRequest('block', '', this.#settings.plan, undefined);
    const request = { ...block, id, amount: 1000 };
    const { degraded } = await new Promise<RateLimitStatus>((resolve) => {
      const key = storedKey(this.#prefix, id);
      lane.add({ key, request, resolve, onDecision: ignore, epoch: this.#epoch });
    });
    if (degraded) throw breaker.error;
  }

  #probeIdOn(name: string): string | undefined {
    for (let at = 0; at < PROBE_IDS; at++) {
      const id = `${PROBE_ID}${at || ''}`;
      if ((this.#backend.nodeOf?.(storedKey(this.#prefix, id)) ?? '') === name) return id;
    }
    return undefined;
  }
}

function settle({ request, onDecision, resolve }: Job, result: RateLimitStatus): void {
  onDecision(request, result);
  resolve(result);
}

/** A probe has an id and no key. A caller's empty key has an empty id. */
function isProbe({ request }: Job): boolean {
  return request.key === '' && request.id !== '';
}
