import type { TierError } from '../support/errors.js';
import { atEndOfTick, soon } from '../support/timers.js';
import { keptUntil } from '../tier/entry.js';
import type { ResilienceSettings, TierPosition } from '../tier/observer.js';
import type {
  AtomicOperation,
  LeaseOperation,
  Operation,
  Outcome,
  ReadResult,
  WriteOperation,
} from '../tier/operations.js';
import type { KeySelector } from '../tier/pattern.js';
import { type AsyncTier, StoreThrew } from '../tier/tier.js';
import { Breaker } from './breaker.js';
import { LateWrites } from './late-writes.js';
import { ReadBatcher } from './read-batcher.js';
import { Refusals } from './refusals.js';
import { Repairs } from './repairs.js';
import { RoundTrips } from './round-trips.js';
import { WriteBatcher } from './write-batcher.js';

/**
 * Stands between a cache and a tier that can fail, and makes it safe to use (G4). Its calls never
 * reject: they resolve to an error, which has been reported already.
 */
export class ResilientTier implements TierPosition {
  readonly sync = false;
  readonly driver: AsyncTier;
  readonly index: number;
  readonly label: string;
  readonly breaker: Breaker;
  readonly late: LateWrites;
  readonly #errors: Refusals;
  readonly #settings: ResilienceSettings;
  readonly #trips: RoundTrips;
  readonly #reads: ReadBatcher;
  readonly #writes: WriteBatcher;
  readonly #repairs: Repairs;
  #closed: TierError | undefined;
  #backlogFull = false;

  constructor(driver: AsyncTier, position: TierPosition, settings: ResilienceSettings) {
    const { observer, timeout } = settings;
    const { maxBatch, ownsData } = driver;
    const schedule = driver.inProcess ? soon : atEndOfTick;
    this.driver = driver;
    this.index = position.index;
    this.label = position.label;
    const name = `The ${driver.kind} tier (${position.label})`;
    this.#errors = new Refusals(name);
    this.#settings = settings;
    this.breaker = new Breaker({
      probe: () => this.#probe(),
      onOpen: (error) => observer.tierDown(this, error),
      onClose: () => observer.tierUp(this),
    });
    this.#trips = new RoundTrips(name, timeout, this.breaker);
    this.#reads = new ReadBatcher({ maxBatch, schedule, fetch: (keys) => this.#fetch(keys) });
    this.#writes = new WriteBatcher({
      maxBatch,
      schedule,
      transmit: (operations) => this.#transmit(operations),
      missed: (key) => this.missed(key),
    });
    this.#repairs = new Repairs({
      limit: settings.maxRepairs,
      timeout,
      ownsData,
      inUse: () => this.inUse,
      send: (operation, required) => this.#send(operation, required),
      sweep: (selector) => this.#sweep(selector),
      overflowed: () => this.#overflowed(),
      stalled: (error) => this.breaker.trip(this.#describe(error)),
      repaired: (keys, selectors) => settings.onRepaired(this, keys, selectors),
    });
    this.late = new LateWrites(settings.maxRepairs, (operation) => void this.#resend(operation));
  }

  get inUse(): boolean {
    return !this.breaker.open && this.#closed === undefined;
  }

  /** True if the last round trip failed. A call's later steps do not wait for such a tier again. */
  get failing(): boolean {
    return this.breaker.failures > 0 || !this.inUse;
  }

  /** A call that sees this move has waited for the tier once already. */
  get timeouts(): number {
    return this.#trips.timeouts;
  }

  backlog(): { pendingWrites: number; pendingRepairs: number } {
    return { pendingWrites: this.#writes.size, pendingRepairs: this.#repairs.size };
  }

  /** The write that `read` answers from, because the tier itself may hold something older. */
  pendingWrite(key: string): WriteOperation | undefined {
    return this.#writes.latest(key) ?? this.late.latest(key);
  }

  read(key: string): Promise<ReadResult> {
    return this.#repairs.pending ? this.#afterRepairs(() => this.#read(key)) : this.#read(key);
  }

  /** An operation whose outcome depends on what the tier holds. */
  ask(operation: AtomicOperation | LeaseOperation): Promise<Outcome> {
    if (!this.#repairs.pending || operation.type === 'renew' || operation.type === 'release') {
      return this.#ask(operation);
    }
    return this.#afterRepairs(() => this.#ask(operation));
  }

  /** A write that the tier must not miss. `background` says that no caller waits for it. */
  write(operation: WriteOperation, background: boolean): Promise<Outcome> {
    const refusal = this.#refusal(background);
    if (refusal === undefined) return this.#send(operation, true);
    this.missed(operation.key);
    this.#report(refusal, operation.key);
    return Promise.resolve(refusal);
  }

  /** A copy or a loaded value, which the tier may miss without harm. */
  offer(operation: WriteOperation, background: boolean): Promise<Outcome> {
    const refusal = this.#refusal(background);
    return refusal === undefined ? this.#send(operation, false) : Promise.resolve(refusal);
  }

  /** Queues a repair of `key`. */
  missed(key: string): void {
    if (this.#closed !== undefined) return;
    this.late.wrote(key);
    this.#repairs.addKey(key);
  }

  /** Removes everything in `selector`, and passes each batch of removed keys to `removed`. */
  sweep(selector: KeySelector, removed?: (keys: string[]) => void): Promise<Error | undefined> {
    if (this.inUse) return this.#sweep(selector, removed);
    this.late.swept(selector);
    this.#repairs.addSelector(selector);
    return Promise.resolve(this.#report(this.#outOfUse()));
  }

  /** Runs an iteration of the tier with a deadline per step. Throws if a step fails. */
  async *walk<T>(steps: AsyncIterable<T>): AsyncGenerator<T> {
    const iterator = steps[Symbol.asyncIterator]();
    for (;;) {
      const step = await this.#trips.run(() => iterator.next());
      if (step instanceof Error) throw step;
      if (step.done) return;
      yield step.value;
    }
  }

  /** Resolves to the cause if the store cannot be used now. */
  async ping(timeout?: number): Promise<Error | undefined> {
    this.breaker.wake();
    const result = await this.#trips.run(() => this.driver.ping(), undefined, timeout);
    return result instanceof Error ? result : undefined;
  }

  /** Waits for the writes made so far, and tries the repairs once: if `closing`, past the breaker. */
  async flush(closing: boolean): Promise<void> {
    const { timeouts } = this.#trips;
    await this.#writes.settled();
    // A tier that knows its store to be down fails at once, and only a ping waits for it to redial.
    const paid = timeouts !== this.#trips.timeouts;
    if (closing && !paid && this.failing && this.#repairs.size > 0) await this.ping();
    if ((this.inUse || closing) && timeouts === this.#trips.timeouts) await this.#repairs.flush();
  }

  /** A store that is disconnected while it fails is left alone until the next call. */
  rest(offline: boolean): boolean {
    if (!offline && !this.failing) return false;
    this.breaker.rest(this.breaker.error ?? this.#errors.closed());
    return true;
  }

  async close(): Promise<void> {
    if (this.#repairs.size > 0) this.#report(this.#errors.repairsAbandoned(this.#repairs.size));
    this.#closed = this.#errors.closed();
    this.breaker.stop();
    this.#repairs.stop();
    this.#trips.close(this.#closed);
    try {
      await this.driver.close();
    } catch (error) {
      this.#report(error);
    }
  }

  #read(key: string): Promise<ReadResult> {
    if (!this.inUse) return Promise.resolve(this.#outOfUse());
    if (this.#repairs.covers(key)) return Promise.resolve(undefined);
    const write = this.pendingWrite(key);
    if (write === undefined && !this.#writes.isSweeping(key)) return this.#reads.read(key);
    const entry = write?.type === 'set' ? write.packed.entry : undefined;
    return Promise.resolve(entry && Date.now() < keptUntil(entry) ? entry : undefined);
  }

  #ask(operation: AtomicOperation | LeaseOperation): Promise<Outcome> {
    const { key, type } = operation;
    const doubtful = this.#repairs.covers(key) || this.late.latest(key) !== undefined;
    // A load does not wait for a long scan. It goes without a lease, and so is not stored here.
    const swept = (type === 'acquire' || type === 'commit') && this.#writes.isSweeping(key);
    if (!this.inUse || doubtful || swept) return Promise.resolve(this.#outOfUse());
    return this.#writes.send(operation, false);
  }

  async #afterRepairs<T>(proceed: () => Promise<T>): Promise<T | Error> {
    if (this.inUse) await this.#repairs.wait();
    return this.#repairs.pending ? this.#outOfUse() : proceed();
  }

  #send(operation: WriteOperation, required: boolean): Promise<Outcome> {
    if (required) this.#repairs.cancel(operation.key);
    this.late.wrote(operation.key, operation);
    return this.#writes.send(operation, required);
  }

  #sweep(selector: KeySelector, removed?: (keys: string[]) => void): Promise<Error | undefined> {
    const { timeouts } = this.#trips;
    this.late.swept(selector);
    return this.#writes.sweep(selector, async () => {
      try {
        if (timeouts !== this.#trips.timeouts) throw this.#trips.timeoutError();
        const steps =
          selector === 'all' ? this.driver.clear() : this.driver.deleteMatching?.(selector);
        for await (const keys of this.walk<unknown>(steps ?? this.driver.clear())) {
          if (Array.isArray(keys)) removed?.(keys);
        }
        return undefined;
      } catch (error) {
        this.#repairs.addSelector(selector);
        return this.#report(error);
      }
    });
  }

  async #fetch(keys: string[]): Promise<ReadResult[] | Error> {
    const results = await this.#trips.run(() => this.driver.read(keys));
    if (results instanceof Error)
      return this.#report(results, keys.length > 1 ? undefined : keys[0]);
    return results.map((each, at) => (each instanceof Error ? this.#report(each, keys[at]) : each));
  }

  async #transmit(operations: Operation[]): Promise<Outcome[] | Error> {
    const outcomes = await this.#trips.run(
      () => this.driver.apply(operations),
      this.driver.fenced ? undefined : (work) => this.#abandoned(operations, work),
    );
    if (outcomes instanceof Error) {
      return this.#report(outcomes, operations.length > 1 ? undefined : operations[0]?.key);
    }
    return outcomes.map((outcome, at) => {
      const key = operations[at]?.key;
      if (outcome instanceof Error) return this.#report(outcome, key);
      if (typeof outcome === 'object' && outcome.entry instanceof Error) {
        this.#report(outcome.entry, key);
      }
      return outcome;
    });
  }

  #abandoned(operations: Operation[], work: Promise<unknown>): void {
    const writes = operations.filter(({ type }) => type !== 'inspect');
    this.late.track([...new Set(writes.map(({ key }) => key))], work);
  }

  /** Others may have read what the abandoned write left, so this counts as a repair. */
  async #resend(operation: WriteOperation): Promise<void> {
    if (!this.inUse) return this.missed(operation.key);
    const outcome = await this.#send(operation, true);
    if (!(outcome instanceof Error)) this.#settings.onRepaired(this, [operation.key], []);
  }

  async #probe(): Promise<void> {
    if (this.#repairs.lost) throw this.#errors.repairsLost();
    const error = (await this.ping()) ?? (await this.#repairs.apply());
    if (error !== undefined) throw this.#describe(error);
    if (this.#repairs.lost) throw this.#errors.repairsLost();
  }

  #refusal(background: boolean): Error | undefined {
    if (!this.inUse) return this.#outOfUse();
    if (!background) return undefined;
    const { maxPendingWrites, observer } = this.#settings;
    const wasFull = this.#backlogFull;
    this.#backlogFull = this.#writes.size >= maxPendingWrites;
    if (!this.#backlogFull) return undefined;
    if (!wasFull) observer.overflow(this, 'writes');
    return this.#errors.backlogFull(maxPendingWrites);
  }

  #overflowed(): void {
    this.#settings.observer.overflow(this, 'repairs');
    if (this.#repairs.lost) this.breaker.trip(this.#errors.repairsLost());
  }

  #outOfUse(): TierError {
    this.breaker.wake();
    return this.#closed ?? this.#errors.unavailable(this.breaker.error);
  }

  #describe(error: unknown): Error {
    return this.#trips.describe(error instanceof StoreThrew ? error.cause : error);
  }

  #report(error: unknown, key?: string): Error {
    const described = this.#describe(error);
    this.#settings.observer.tierError(this, described, key);
    return error instanceof StoreThrew ? error : described;
  }
}
