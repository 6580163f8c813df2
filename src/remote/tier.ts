import { Backlog } from '../support/backlog.js';
import { ignore } from '../support/errors.js';
import { nextIteration, soon, within } from '../support/timers.js';
import { keptUntil } from '../tier/entry.js';
import type {
  ConditionalOperation,
  Outcome,
  ReadResult,
  Snapshot,
  WriteOperation,
} from '../tier/operations.js';
import type { AsyncTier, RemoteSettings, TierPosition } from '../tier/tier.js';
import { CatchUp } from './catch-up.js';
import { TierErrors } from './errors.js';
import { type Node, Nodes } from './nodes.js';
import { type Answer, Outbox } from './outbox.js';
import { type ReadKind, ReadLane, ValueSizes } from './reads.js';

/** Past this many waiting keys, other processes hear of a missed write only at its repair. */
const MAX_UNANNOUNCED = 100_000;

/**
 * Stands between a cache and a tier that can fail, and makes it safe to use. Its calls never reject:
 * they end in an error, which has been reported already. An `Answer` is never called at once.
 */
export class RemoteTier implements TierPosition {
  readonly sync = false;
  readonly index: number;
  readonly label: string;
  // These are made afresh when a closed tier is opened again.
  driver!: AsyncTier;
  nodes!: Nodes;
  outbox!: Outbox;
  catchUp!: CatchUp;
  /** True once it has been disconnected. From then on it is open only while a write needs it. */
  closing = false;
  readonly #newDriver: () => AsyncTier;
  /** The work that keeps a closing tier open. */
  readonly #holds = new Backlog();
  #holdsThisTick = false;
  #closed: Promise<void> | undefined;
  readonly #readLanes = new WeakMap<Node, ReadLane>();
  readonly #sizes = new ValueSizes();
  readonly #unannounced: string[] = [];
  #announcing: Promise<void> | undefined;
  #wasBackedUp = false;

  constructor(
    driver: AsyncTier,
    position: TierPosition,
    settings: RemoteSettings,
    newDriver = () => driver,
  ) {
    this.index = position.index;
    this.label = position.label;
    this.#newDriver = newDriver;
    this.#open(driver, new TierErrors(driver.kind, position, settings.observer), settings);
  }

  /** True if the last request to any of its servers failed. */
  get failing(): boolean {
    return this.nodes.closed !== undefined || this.nodes.current().some((node) => node.failing);
  }

  /** Why the last request to the server of `key` failed, if it did. */
  failureOf(key: string): Error | undefined {
    return this.nodes.closed ?? this.nodes.of(key).breaker.error;
  }

  /** True while the server of `key` is out of use. */
  isDown(key: string): boolean {
    return this.nodes.closed !== undefined || this.nodes.of(key).breaker.open;
  }

  /** True if more writes are waiting than `maxPendingWrites`, so that a new one's caller must too. */
  isBackedUp(): boolean {
    const { maxPendingWrites, observer } = this.nodes.settings;
    const backedUp = this.outbox.writes.size > maxPendingWrites;
    if (backedUp && !this.#wasBackedUp) observer.overflow(this, 'writes');
    this.#wasBackedUp = backedUp;
    return backedUp;
  }

  /** Whether a read of `key` would be answered with a value that the tier may not have yet. */
  isWriting(key: string): boolean {
    const intended = this.outbox.intended(key);
    return typeof intended === 'object' && intended.type === 'set';
  }

  read(key: string, kind: ReadKind = 'single'): Promise<ReadResult> {
    const direct = kind === 'single' ? this.readDirectly(key, Date.now(), same) : undefined;
    if (direct !== undefined) return direct;
    const node = this.nodes.of(key);
    this.catchUp.hurry();
    const refusal = node.refusal();
    if (refusal !== undefined) return Promise.resolve(refusal);
    const intended = this.outbox.intended(key);
    return new Promise((answer) => {
      if (intended === undefined) this.#laneTo(node).add({ key, kind, answer });
      else if (intended !== 'undecided') answer(this.#entryOf(intended));
      else {
        this.outbox.execute(node, { type: 'inspect', key }, (seen) => {
          answer(seen instanceof Error ? seen : (seen as Snapshot).entry);
        });
      }
    });
  }

  /** `read`, with no lane and no deadline. Undefined unless the store is direct and up to date. */
  readDirectly<T>(
    key: string,
    now: number,
    then: (result: ReadResult) => T | Promise<T>,
  ): Promise<T> | undefined {
    const { driver, nodes } = this;
    if (driver.readDirectly === undefined || nodes.main.failing || nodes.closed) return undefined;
    if (this.outbox.intended(key) !== undefined) return undefined;
    return driver.readDirectly(key, now, (result) =>
      then(result instanceof Error ? nodes.errors.report(result, key) : result),
    );
  }

  /** Sends an operation whose outcome depends on what the tier holds. */
  send(operation: ConditionalOperation, answer: Answer): void {
    const node = this.nodes.of(operation.key);
    this.catchUp.hurry();
    const refusal = node.refusal();
    if (refusal === undefined) this.outbox.execute(node, operation, answer);
    else soon(() => answer(refusal));
  }

  execute(operation: ConditionalOperation): Promise<Outcome> {
    return new Promise((answer) => this.send(operation, answer));
  }

  /** If the tier misses a `required` write, the key is repaired. A copy or a loaded value is not. */
  write(operation: WriteOperation, required: boolean, answer: Answer): void {
    const { key } = operation;
    const node = this.nodes.of(key);
    const refusal = node.refusal();
    if (refusal === undefined) {
      this.#sizes.note(key, operation.type === 'set' ? operation.packed.bytes : 0);
      this.outbox.write(node, operation, required, answer);
      return;
    }
    if (required) {
      this.outbox.owe(key);
      this.nodes.errors.report(refusal, key);
    }
    soon(() => answer(refusal));
  }

  /**
   * A tier announces each write through the node that takes it. If that node is dead, other processes
   * would go on serving their copies with no sign of a fault. So they are told through another node.
   * Returns the work of that, which never rejects.
   */
  announceMissed(key: string): Promise<void> | undefined {
    if (!this.failureOf(key) || (this.driver.nodes?.().length ?? 0) < 2) return undefined;
    if (this.#unannounced.length < MAX_UNANNOUNCED) this.#unannounced.push(key);
    if (this.#announcing !== undefined) return undefined;
    this.#announcing = this.#announceAll();
    return this.#announcing;
  }

  /** Runs an iteration of the tier with a deadline per step. Throws if a step fails. */
  async *walk<T>(steps: AsyncIterable<T>): AsyncGenerator<T> {
    const iterator = steps[Symbol.asyncIterator]();
    for (;;) {
      const step = await this.nodes.main.ask(() => iterator.next());
      if (step instanceof Error) throw step;
      if (step.done) return;
      yield step.value;
    }
  }

  /** A store that is disconnected while it fails is left alone until the next call. */
  suspend(offline: boolean): boolean {
    if (!offline && !this.failing) return false;
    for (const { breaker } of this.nodes.all()) {
      breaker.suspend(breaker.error ?? this.nodes.errors.closed());
    }
    return true;
  }

  /** Closes once `drained` has resolved, and the writes that are made until then have ended. */
  async closeAfter(drained: Promise<unknown>): Promise<void> {
    this.closing = true;
    await this.#holds.track(drained);
    await this.#holds.settled();
    await this.#closeIfIdle();
  }

  /** Call it before a write that must land. A closing tier then stays open for it, or opens again. */
  holdOpen(): void {
    if (!this.closing || this.#holdsThisTick) return;
    this.#holdsThisTick = true;
    void this.whileOpen(async () => {
      await undefined;
      this.#holdsThisTick = false;
    });
  }

  /** The same for work of several steps, with its repairs. It goes on for as long as the tier answers. */
  whileOpen<T>(work: () => Promise<T>): Promise<T> {
    if (!this.closing) return work();
    const { closed, errors, settings } = this.nodes;
    if (closed) this.#open(this.#newDriver(), errors, settings);
    const working = work();
    const flushed = working.catch(ignore).then(() => this.catchUp.flush(true));
    const { timeout, disconnectTimeout } = settings;
    const ended = timeout === Infinity ? within(flushed, disconnectTimeout) : flushed;
    // A caller who awaits one write after another keeps its connection.
    const held = ended.then(nextIteration);
    void this.#holds.track(held).then(() => this.#closeIfIdle());
    return working;
  }

  /** Closes at once. Never rejects. */
  async close(): Promise<void> {
    // Writes that are left after the time to drain them would hold up a graceful close too.
    const failing = this.failing || this.outbox.writes.size > 0;
    this.closing = true;
    this.catchUp.stop();
    this.nodes.close();
    try {
      await this.driver.close(failing);
    } catch (error) {
      this.nodes.errors.report(error);
    }
  }

  #open(driver: AsyncTier, errors: TierErrors, settings: RemoteSettings): void {
    const probe = (node: Node) => catchUp.probe(node);
    const nodes = new Nodes(driver, errors, settings, probe, () => catchUp.cameBack());
    const outbox = new Outbox(
      nodes,
      () => catchUp.deleteOwed(),
      (isNew) => catchUp.later(isNew),
    );
    const catchUp: CatchUp = new CatchUp(nodes, outbox);
    this.driver = driver;
    this.nodes = nodes;
    this.outbox = outbox;
    this.catchUp = catchUp;
  }

  #closeIfIdle(): Promise<void> | undefined {
    if (this.#holds.size === 0 && !this.nodes.closed) this.#closed = this.close();
    return this.#closed;
  }

  /** What a read is to see of a write: the value as it was packed, whatever became of it since. */
  #entryOf(write: WriteOperation): ReadResult {
    if (write.type === 'delete' || Date.now() >= keptUntil(write.packed.entry)) return undefined;
    try {
      return this.driver.unpack?.(write.packed) ?? write.packed.entry;
    } catch (error) {
      // A class's own `decode` has thrown, as it would for the stored entry.
      return this.nodes.errors.report(error, write.key);
    }
  }

  async #announceAll(): Promise<void> {
    // The keys of one call share a message.
    await undefined;
    while (this.#unannounced.length > 0) {
      const keys = this.#unannounced.splice(0, this.driver.maxBatch);
      const node = this.nodes.current().find(({ failing }) => !failing);
      // If this fails too, the repair is announced.
      await this.driver.announceKeys?.(keys, node?.name ?? '').catch(ignore);
    }
    this.#announcing = undefined;
  }

  #laneTo(node: Node): ReadLane {
    let lane = this.#readLanes.get(node);
    if (lane === undefined) {
      lane = new ReadLane(node, this.nodes, this.#sizes);
      this.#readLanes.set(node, lane);
    }
    return lane;
  }
}

function same(result: ReadResult): ReadResult {
  return result;
}
