import type { TierError } from '../support/errors.js';
import { keptUntil } from '../tier/entry.js';
import type { ResilienceSettings, TierPosition } from '../tier/observer.js';
import type {
  ConditionalOperation,
  Operation,
  Outcome,
  ReadResult,
  Snapshot,
  WriteOperation,
} from '../tier/operations.js';
import type { KeySelector } from '../tier/pattern.js';
import { type AsyncTier, type OnEntry, StoreThrew } from '../tier/tier.js';
import { isRefused } from './faults.js';
import { LateWrites } from './late-writes.js';
import { MissedNotices } from './missed-notices.js';
import type { ReadKind } from './read-batcher.js';
import { Recovery } from './recovery.js';
import { ValueSizes } from './sizes.js';
import type { OnRemoved } from './sweep.js';
import { TierErrors } from './tier-errors.js';
import type { TierNode } from './tier-node.js';
import { TierNodes } from './tier-nodes.js';
import { changesEntry, WriteOrder } from './write-order.js';

/**
 * Stands between a cache and a tier that can fail, and makes it safe to use. Its calls never reject:
 * they resolve to an error, which has been reported already.
 */
export class ResilientTier implements TierPosition {
  readonly sync = false;
  readonly driver: AsyncTier;
  readonly index: number;
  readonly label: string;
  readonly late: LateWrites;
  readonly recovery: Recovery;
  readonly notices: MissedNotices;
  /** How many requests have timed out. A call that sees this move has waited for the tier once. */
  timeouts = 0;
  readonly #errors: TierErrors;
  readonly #settings: ResilienceSettings;
  readonly #nodes: TierNodes;
  readonly #order: WriteOrder;
  readonly #sizes = new ValueSizes();
  #closed: TierError | undefined;
  #wasBackedUp = false;

  constructor(driver: AsyncTier, position: TierPosition, settings: ResilienceSettings) {
    const { observer, timeout } = settings;
    const errors = new TierErrors(`The ${driver.kind} tier (${position.label})`);
    const report = (error: Error, key?: string) => this.#report(error, key);
    this.driver = driver;
    this.index = position.index;
    this.label = position.label;
    this.#errors = errors;
    this.#settings = settings;
    const order = new WriteOrder({
      schedule: (queue) => this.#nodes.of(queue.key).writes.add(queue),
      missed: (key) => this.missed(key),
    });
    this.#order = order;
    this.#nodes = new TierNodes({
      ...{ driver, timeout, errors, order, report, sizes: this.#sizes },
      abandoned: (operations, work) => this.#abandoned(operations, work),
      retried: (operation) => this.late.wrote(operation.key, operation),
      timedOut: () => void this.timeouts++,
      probe: (node) => this.recovery.probe(node),
      wentDown: ({ name }, error) => observer.tierDown(this, error, name || undefined),
      cameBack: ({ name }) => {
        this.recovery.sweeps.retry();
        observer.tierUp(this, name || undefined);
      },
    });
    this.recovery = new Recovery({
      ...{ driver, settings, errors, order, report, position, nodes: this.#nodes },
      timeouts: () => this.timeouts,
      closed: () => this.#closed,
      send: (operation, required) => this.#send(operation, required),
    });
    this.notices = new MissedNotices(driver, this.#nodes);
    this.late = new LateWrites(settings.maxRepairs, (operation) => void this.#resend(operation));
  }

  /** Why the last request to the server of `key` failed, if it did. */
  failureOf(key: string): Error | undefined {
    return this.#closed ?? this.#nodes.of(key).breaker.error;
  }

  /** True while the server of `key` is out of use. */
  isDown(key: string): boolean {
    return !this.#inUse(this.#nodes.of(key));
  }

  /** Whether an operation that ended in `error` may have been carried out all the same. */
  mayHaveRun(error: Error): boolean {
    return error !== this.#closed && !this.#errors.isUnavailable(error) && !isRefused(error);
  }

  /** Resolves once every write made so far has landed or failed. */
  settled(): Promise<void> {
    return this.#order.settled();
  }

  /** True if the last request to any of its servers failed. */
  get failing(): boolean {
    return this.#closed !== undefined || this.#nodes.current().some((node) => node.failing);
  }

  /** True if more writes are waiting than `maxPendingWrites`, so that a new one's caller must too. */
  isBackedUp(): boolean {
    const { maxPendingWrites, observer } = this.#settings;
    const backedUp = this.#order.size > maxPendingWrites;
    if (backedUp && !this.#wasBackedUp) observer.overflow(this, 'writes');
    this.#wasBackedUp = backedUp;
    return backedUp;
  }

  /** The write that `read` answers from, because the tier itself may hold something older. */
  pendingWrite(key: string): WriteOperation | undefined {
    const write = this.#order.latest(key) ?? this.late.latest(key);
    return write === undefined || this.recovery.hides(key) ? undefined : write;
  }

  read(key: string, kind: ReadKind = 'single'): Promise<ReadResult> {
    const node = this.#nodes.of(key);
    this.recovery.repairs.hurry();
    if (!this.#inUse(node)) return Promise.resolve(this.#outOfUse(node));
    if (this.recovery.hides(key)) return Promise.resolve(undefined);
    const write = this.#order.latest(key) ?? this.late.latest(key);
    if (write !== undefined) {
      const entry = write.type === 'set' ? write.packed.entry : undefined;
      return Promise.resolve(entry && Date.now() < keptUntil(entry) ? entry : undefined);
    }
    if (!this.#order.isReplacing(key)) return node.reads.read(key, kind);
    // Only the tier knows whether that load is stored, so the read goes behind it.
    const behind = this.#order.add({ type: 'inspect', key }, false) as Promise<Snapshot | Error>;
    return behind.then((seen) => (seen instanceof Error ? seen : seen.entry));
  }

  /** See `AsyncTier.readInstantly`. It is offered only while the store has all our writes of `key`. */
  readInstantly<T>(key: string, now: number, then: OnEntry<T>): Promise<T> | undefined {
    if (this.#order.latest(key) || this.recovery.hides(key) || this.late.latest(key))
      return undefined;
    return this.#inUse(this.#nodes.main) ? this.driver.readInstantly?.(key, now, then) : undefined;
  }

  /** An operation whose outcome depends on what the tier holds. */
  execute(operation: ConditionalOperation): Promise<Outcome> {
    const { key, type } = operation;
    const node = this.#nodes.of(key);
    this.recovery.repairs.hurry();
    if (!this.#inUse(node) || this.late.latest(key)) return Promise.resolve(this.#outOfUse(node));
    const uncovering =
      type === 'renew' || type === 'release' ? undefined : this.recovery.uncover(key);
    if (type === 'commit') this.#sizes.note(key, operation.packed.bytes);
    const outcome = this.#order.add(operation, false);
    if (uncovering === undefined || type === 'commit') return outcome;
    // If the delete failed, the operation may have met the value that it was to remove.
    return outcome.then(async (result) => (await uncovering) ?? result);
  }

  /** A write that the tier must not miss: if it does, the key is repaired. */
  write(operation: WriteOperation): Promise<Outcome> {
    const node = this.#nodes.of(operation.key);
    if (this.#inUse(node)) return this.#send(operation, true);
    this.missed(operation.key);
    return Promise.resolve(this.#report(this.#outOfUse(node), operation.key));
  }

  /** A copy or a loaded value, which the tier may miss without harm. */
  writeBestEffort(operation: WriteOperation): Promise<Outcome> {
    const node = this.#nodes.of(operation.key);
    if (!this.#inUse(node)) return Promise.resolve(this.#outOfUse(node));
    void this.recovery.uncover(operation.key);
    return this.#send(operation, false);
  }

  /** Says that the caller has made all its writes. */
  endWrites(isBatchCall: boolean): void {
    this.#nodes.main.writes.sendIfEager(isBatchCall);
  }

  /** Queues a repair of `key`. */
  missed(key: string): void {
    if (this.#closed !== undefined) return;
    this.late.wrote(key);
    this.recovery.repairs.add(key);
  }

  /** Removes what `selector` covers, and passes each batch of removed keys to `removed`. */
  sweep(selector: KeySelector, removed?: OnRemoved): Promise<Error | undefined> {
    this.late.swept(selector);
    if (selector === 'all') this.recovery.repairs.cancelAll();
    return this.recovery.sweeps.request(selector, removed);
  }

  /** Runs an iteration of the tier with a deadline per step. Throws if a step fails. */
  async *walk<T>(steps: AsyncIterable<T>): AsyncGenerator<T> {
    const iterator = steps[Symbol.asyncIterator]();
    for (;;) {
      const step = await this.#nodes.main.trips.ask(() => iterator.next());
      if (step instanceof Error) throw step;
      if (step.done) return;
      yield step.value;
    }
  }

  /** A store that is disconnected while it fails is left alone until the next call. */
  suspend(offline: boolean): boolean {
    if (!offline && !this.failing) return false;
    for (const { breaker } of this.#nodes.all()) {
      breaker.suspend(breaker.error ?? this.#errors.closed());
    }
    return true;
  }

  async close(): Promise<void> {
    // Writes that are left after the time to drain them would hold up a graceful close too.
    const failing = this.failing || this.#order.size > 0;
    this.recovery.stop();
    this.#closed = this.#errors.closed();
    this.#nodes.close(this.#closed);
    try {
      await this.driver.close(failing);
    } catch (error) {
      this.#report(error);
    }
  }

  #send(operation: WriteOperation, required: boolean): Promise<Outcome> {
    const { key } = operation;
    const { repairs, sweeps } = this.recovery;
    if (required) repairs.cancel(key);
    this.late.wrote(key, operation);
    this.#sizes.note(key, operation.type === 'set' ? operation.packed.bytes : 0);
    return this.#order.add(operation, required, sweeps.spare(key));
  }

  #abandoned(operations: Operation[], work: Promise<unknown>): void {
    if (this.driver.fenced) return;
    this.late.track([...new Set(operations.filter(changesEntry).map(({ key }) => key))], work);
  }

  /** Others may have read what the abandoned write left, so this counts as a repair. */
  async #resend(operation: WriteOperation): Promise<void> {
    if (this.isDown(operation.key)) return this.missed(operation.key);
    const outcome = await this.#send(operation, true);
    if (!(outcome instanceof Error)) this.#settings.onRepaired(this, [operation.key], []);
  }

  #inUse(node: TierNode): boolean {
    return !node.breaker.open && this.#closed === undefined;
  }

  #outOfUse({ breaker }: TierNode): TierError {
    breaker.resume();
    return this.#closed ?? this.#errors.unavailable(breaker.error);
  }

  #report(error: unknown, key?: string): Error {
    const described = this.#errors.describe(error);
    this.#settings.observer.tierError(this, described, key);
    return error instanceof StoreThrew ? error : described;
  }
}
