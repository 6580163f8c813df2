import { reasonOf, TierError, toError } from '../../support/errors.js';
import { LIMIT_PREFIX } from '../../tier/keys.js';
import type { Operation, Outcome, ReadResult } from '../../tier/operations.js';
import type { Cluster } from './cluster.js';
import { OutOfStep } from './node.js';
import { type MemcachedParts, MemcachedTier } from './tier.js';

/** How often a call is made again. It may meet a change, and then a node that has missed it. */
const MAX_RETRIES = 3;

export interface ClusterParts extends MemcachedParts {
  readonly servers: Cluster;
  /** For each key that is being set or deleted, the last call to do so. */
  readonly lastWrites: Map<string, readonly Operation[]>;
}

/** A tier whose nodes come and go. What met a node that is out of step is done again. */
export class ClusterTier extends MemcachedTier {
  readonly #cluster: Cluster;
  readonly #lastWrites: ClusterParts['lastWrites'];

  constructor(parts: ClusterParts, ttl: () => number | undefined) {
    super(parts, ttl);
    this.#cluster = parts.servers;
    this.#lastWrites = parts.lastWrites;
  }

  override read(keys: readonly string[]): Promise<ReadResult[]> {
    return this.#inStep(() => super.read(keys));
  }

  override async apply(operations: readonly Operation[]): Promise<Outcome[]> {
    const lastWrites = this.#lastWrites;
    const writes = operations.filter(isPlainWrite);
    for (const { key } of writes) lastWrites.set(key, operations);
    const outcomes = new Map<number, Outcome>();
    let left = [...operations.entries()];
    try {
      await this.#inStep(async (isRetry) => {
        // Sent again, a write would undo a later write or clear. That one stands for both.
        left = left.filter(([at, each]) => {
          if (!isRetry || !isPlainWrite(each) || lastWrites.get(each.key) === operations)
            return true;
          outcomes.set(at, true);
          return false;
        });
        const results = await super.apply(left.map(([, operation]) => operation));
        for (const [index, [at]] of left.entries()) outcomes.set(at, results[index] as Outcome);
        left = left.filter((_, index) => results[index] instanceof OutOfStep);
        if (left.length > 0) throw results.find((result) => result instanceof OutOfStep);
        if (results.some((result) => result instanceof TierError)) this.#cluster.hurry();
      });
    } catch (error) {
      for (const [at] of left) outcomes.set(at, toError(error));
    }
    for (const { key } of writes) if (lastWrites.get(key) === operations) lastWrites.delete(key);
    return operations.map((_, at) => outcomes.get(at) as Outcome);
  }

  override ping(name?: string): Promise<void> {
    return this.#inStep(() => super.ping(name));
  }

  override progress(name: string): number {
    return super.progress(name) + this.#cluster.steps;
  }

  warnings(): readonly string[] {
    const { error } = this.#cluster;
    return error ? [`The list of memcached nodes cannot be renewed. ${reasonOf(error)}`] : [];
  }

  protected override clearNodes(): Promise<void> {
    for (const key of this.#lastWrites.keys()) {
      if (!key.startsWith(LIMIT_PREFIX)) this.#lastWrites.delete(key);
    }
    return this.#inStep(() => super.clearNodes());
  }

  async #inStep<T>(work: (isRetry: boolean) => Promise<T>): Promise<T> {
    const cluster = this.#cluster;
    const opening = cluster.open();
    if (opening) await opening;
    for (let retries = 0; ; retries++) {
      try {
        return await work(retries > 0);
      } catch (error) {
        if (!(error instanceof OutOfStep) || retries === MAX_RETRIES) {
          cluster.hurry();
          throw error;
        }
        await cluster.reconcile(error).catch((failure) => {
          // The node has left meanwhile, which settles the matter too.
          if (!(failure instanceof OutOfStep)) throw failure;
        });
      }
    }
  }
}

function isPlainWrite({ type }: Operation): boolean {
  return type === 'set' || type === 'delete';
}
