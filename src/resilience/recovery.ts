import type { ResilienceSettings, TierPosition } from '../tier/observer.js';
import type { Outcome, WriteOperation } from '../tier/operations.js';
import type { AsyncTier } from '../tier/tier.js';
import { Repairs } from './repairs.js';
import { Sweeps } from './sweeps.js';
import type { TierErrors } from './tier-errors.js';
import type { TierNode } from './tier-node.js';
import type { TierNodes } from './tier-nodes.js';
import type { WriteOrder } from './write-order.js';

export interface RecoveryParts {
  readonly driver: AsyncTier;
  readonly position: TierPosition;
  readonly settings: ResilienceSettings;
  readonly errors: TierErrors;
  readonly nodes: TierNodes;
  readonly order: WriteOrder;
  timeouts(): number;
  closed(): Error | undefined;
  /** Goes past the breaker. */
  send(operation: WriteOperation, required: boolean): Promise<Outcome>;
  report(error: Error): Error;
}

/** How one server of a tier stands. */
export interface NodeHealth {
  /** Its address. */
  node: string;
  /** `down` while its breaker is open. */
  state: 'up' | 'down';
  /** Failures since its last success, and the latest of them. */
  failures: number;
  error: Error | undefined;
}

/** Brings a tier up to date with the writes and sweeps that it has missed, and its servers back. */
export class Recovery {
  readonly repairs: Repairs;
  readonly sweeps: Sweeps;
  readonly #parts: RecoveryParts;

  constructor(parts: RecoveryParts) {
    const { driver, errors, nodes, order, position, settings } = parts;
    this.#parts = parts;
    this.repairs = new Repairs({
      limit: settings.maxRepairs,
      nodeOf: (key) => driver.nodeOf?.(key) ?? '',
      inUse: (node) => !nodes.named(node).breaker.open,
      backlog: () => order.size,
      send: parts.send,
      overflowed: (keys) => this.#overflowed(keys),
      stalled: (node, error) => nodes.named(node).breaker.trip(errors.describe(error)),
      repaired: (keys) => settings.onRepaired(position, keys, []),
    });
    this.sweeps = new Sweeps({
      driver,
      limit: settings.maxRepairs,
      trips: () => nodes.main.trips,
      refusal: () => this.#refusal(),
      canFinish: () => this.#allAnswer(),
      answers: async () => (await this.ping()) === undefined,
      earlierWrites: async () => {
        const timeouts = parts.timeouts();
        await order.settled();
        const silent = timeouts !== parts.timeouts() && nodes.current().every((n) => n.failing);
        return silent ? errors.timeout(settings.timeout) : undefined;
      },
      report: parts.report,
      overflowed: () => settings.observer.overflow(position, 'repairs'),
      repaired: (selector) => settings.onRepaired(position, [], [selector]),
    });
  }

  /** Whether the tier may still hold a value of `key` that was replaced or deleted. */
  hides(key: string): boolean {
    return this.repairs.has(key) || this.sweeps.hides(key);
  }

  /** Deletes a hidden key ahead of its turn, so that the next operation on it can trust the tier. */
  uncover(key: string): Promise<Error | undefined> | undefined {
    if (!this.hides(key)) return undefined;
    const { position, send, settings } = this.#parts;
    return send({ type: 'delete', key }, true).then((outcome) => {
      if (outcome instanceof Error) return outcome;
      settings.onRepaired(position, [key], []);
      return undefined;
    });
  }

  /** Resolves to the cause if the store cannot be used now. */
  async ping(timeout?: number, node = this.#parts.nodes.main): Promise<Error | undefined> {
    const { driver, settings } = this.#parts;
    node.breaker.resume();
    const extra = timeout === undefined ? 0 : timeout - settings.timeout;
    const result = await node.trips.ask(() => driver.ping(node.name || undefined), { extra });
    return result instanceof Error ? result : undefined;
  }

  /** Resolves if the node can be used again. */
  async probe(node: TierNode): Promise<void> {
    const { errors, nodes } = this.#parts;
    const failure = nodes.isReplaced(node) ? undefined : await this.ping(undefined, node);
    const error = failure ?? (await this.repairs.apply((name) => name === node.name));
    if (error !== undefined) throw errors.describe(error);
  }

  /** Waits for the writes made so far, and tries the repairs once: if `closing`, past the breaker. */
  async flush(closing: boolean): Promise<void> {
    const { nodes, order, timeouts } = this.#parts;
    const before = timeouts();
    await Promise.all([order.settled(), this.sweeps.settled()]);
    if (before !== timeouts() || this.#pending() === 0) return;
    // A tier that knows its store to be down fails at once, and only a ping waits for it to redial.
    if (closing && nodes.current().some((node) => node.failing)) await this.ping();
    if (before !== timeouts()) return;
    if (closing) this.sweeps.retry();
    else await this.sweeps.retryIfReachable();
    await Promise.all([
      this.repairs.apply((node) => closing || !nodes.named(node).breaker.open),
      this.sweeps.settled(),
    ]);
  }

  health(): { nodes: NodeHealth[]; error?: Error; pendingWrites: number; pendingRepairs: number } {
    const { errors, nodes, order } = this.#parts;
    const [sweep] = this.sweeps.missed;
    const cause = sweep?.error && errors.describe(sweep.error);
    return {
      nodes: nodes.current().map(({ name, breaker: { open, failures, error } }) => {
        return { node: name, state: open ? 'down' : 'up', failures, error };
      }),
      error: cause && sweep?.state !== 'forbidden' ? errors.notCleared(cause) : cause,
      pendingWrites: order.size,
      pendingRepairs: this.#pending(),
    };
  }

  stop(): void {
    const { errors, report } = this.#parts;
    const pending = this.#pending();
    if (pending > 0) report(errors.repairsAbandoned(pending));
    this.repairs.stop();
    this.sweeps.stop();
  }

  #pending(): number {
    return this.repairs.size + this.sweeps.missed.length;
  }

  async #allAnswer(): Promise<boolean> {
    const nodes = this.#parts.nodes.current();
    if (nodes.length === 1) return true;
    if (nodes.some(({ breaker }) => breaker.open)) return false;
    const failures = await Promise.all(nodes.map((node) => this.ping(undefined, node)));
    return failures.every((failure) => failure === undefined);
  }

  #refusal(): Error | undefined {
    const { closed, errors, nodes } = this.#parts;
    const breakers = nodes.current().map(({ breaker }) => breaker);
    if (closed() !== undefined || breakers.some(({ open }) => !open)) return closed();
    for (const breaker of breakers) breaker.resume();
    return errors.unavailable(breakers[0]?.error);
  }

  /** Only the shards that missed writes are cleared, so a cluster's healthy nodes lose nothing. */
  #overflowed(keys: ReadonlySet<string>): void {
    const { driver, errors } = this.#parts;
    const hasNodes = (driver.nodes?.().length ?? 0) > 1;
    const shardOf = hasNodes ? driver.shardOf?.bind(driver) : undefined;
    const shards = shardOf && new Set(Array.from(keys, (key) => shardOf(key)));
    const within = shards && ((key: string) => shards.has(shardOf(key)));
    const error = driver.ownsData ? errors.repairsOverflowed() : errors.repairsLost();
    this.sweeps.replaceRepairs(error, driver.ownsData, within);
  }
}
