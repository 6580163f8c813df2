import { Backlog, type Period } from '../support/backlog.js';
import { ignore } from '../support/errors.js';
import { PassingMap } from '../support/passing-map.js';
import { soon } from '../support/timers.js';
import type { Operation, Outcome, WriteOperation } from '../tier/operations.js';
import { covers, type KeySelector } from '../tier/pattern.js';
import { isTimeout } from './errors.js';
import { Lane } from './lane.js';
import type { Node, Nodes } from './nodes.js';
import { allowanceFor, BATCH_BYTES } from './silence.js';
import { Sweeps } from './sweeps.js';

/** The window: how much may be on its way to one server. */
const MAX_KEYS_IN_FLIGHT = 4000;
const MAX_BYTES_IN_FLIGHT = 32 * 1024 * 1024;
/** Less for a fenced store, which refuses a write that has spent too long behind others. */
const MAX_FENCED_BYTES_IN_FLIGHT = 4 * 1024 * 1024;
const MAX_OPERATIONS_PER_KEY = 500;
/** How long a write that never answers keeps its key from being read from the tier. */
const DISTRUST_FOR = 60_000;

/** Told an operation's outcome, once. */
export type Answer = (outcome: Outcome) => void;

/** An operation that has not ended. */
interface Pending {
  readonly operation: Operation;
  /** Whether a delete is owed if the tier misses this. */
  readonly required: boolean;
  /** Its place in the backlog. Undefined for an operation that only looks. */
  readonly period: Period | undefined;
  /** True while it waits for a step of a sweep. */
  blocked: boolean;
  answer: Answer;
  /** Set when it has ended. */
  outcome: Outcome;
}

/** The queue of every record that has no operation. Nothing is added to it. */
const NONE: Pending[] = [];

/** What the tier should hold for one key, and may not yet. */
class KeyRecord {
  /** The operations that have not ended, oldest first. */
  queue = NONE;
  /** How many of the first are on their way to the store. */
  sending = 0;
  /** True while a lane has the record. */
  inLane = false;
  /** The last set or delete in the queue. */
  latest: Pending | undefined;
  /** How many writes have timed out and may still land, and what the tier should hold when they have. */
  abandoned: { count: number; at: number; intended: WriteOperation } | undefined;
  /** True if the tier has missed a write, so that a delete is owed. */
  owed = false;

  constructor(readonly key: string) {}
}

/**
 * All that a tier should hold and may not yet, with one record per key. It keeps three rules.
 *
 * - A key has one request on its way at a time. Otherwise a set and then a delete could go out on two
 *   connections of a pool, and the set arrive last.
 * - A write that timed out may land after a later one. So when it ends, the latest is sent again.
 * - A write that was missed is made good by a delete, never by a replay: another process may have
 *   stored something newer meanwhile, and a miss is always safe.
 *
 * Until the tier has caught up, reads of the key are answered from here.
 */
export class Outbox {
  /** The operations that change an entry, from their call until they have landed or failed. */
  readonly writes = new Backlog();
  readonly sweeps: Sweeps;
  /** How many keys are owed a delete. */
  owed = 0;
  /** How many writes the large calls that are under way hand over, a slice at a time. */
  expected = 0;
  /** How many owed deletes are on their way. */
  repairing = 0;
  readonly #nodes: Nodes;
  readonly #onOwed: () => void;
  readonly #records = new PassingMap<string, KeyRecord>();
  readonly #lanes = new WeakMap<Node, WriteLane>();
  /** The records with abandoned writes, oldest first. */
  readonly #abandoned = new Set<KeyRecord>();
  /** Room beyond `maxRepairs` for the writes that were under way when the tier missed one. */
  #slack = 0;

  constructor(nodes: Nodes, onOwed: () => void, onSweepMissed: (isNew: boolean) => void) {
    this.#nodes = nodes;
    this.#onOwed = onOwed;
    this.sweeps = new Sweeps(nodes, this.writes, onSweepMissed);
  }

  /**
   * What a read of `key` must be told in place of what the tier holds. `undecided` means that a load
   * is on its way to replace the entry, and only the tier knows whether that will be stored.
   */
  intended(key: string): WriteOperation | 'undecided' | undefined {
    const record = this.#records.get(key);
    if (record?.owed || this.sweeps.hides(key)) return { type: 'delete', key };
    if (record === undefined) return undefined;
    const write = (record.latest?.operation as WriteOperation | undefined) ?? inDoubt(record);
    return write ?? (record.queue.some(replacesEntry) ? 'undecided' : undefined);
  }

  /** Sends a set or a delete. If it is `required` and fails, a delete is owed. */
  write(node: Node, operation: WriteOperation, required: boolean, answer: Answer): void {
    const { key } = operation;
    let record = this.#records.get(key);
    if (record !== undefined && required) this.#forgive(record);
    if (!required && (record?.owed || this.sweeps.hides(key))) {
      void this.#uncover(node, key);
      record = this.#records.get(key);
    }
    record ??= this.#open(key);
    if (record.abandoned !== undefined) record.abandoned.intended = operation;
    this.#enqueue(node, record, operation, required, answer, this.sweeps.spare(key));
  }

  /** Sends an operation whose outcome depends on what the tier holds. */
  execute(node: Node, operation: Operation, answer: Answer): void {
    const { key, type } = operation;
    let record = this.#records.get(key);
    if (record !== undefined && inDoubt(record)) {
      soon(() => answer(this.#nodes.errors.unavailable(node.breaker.error)));
      return;
    }
    let told = answer;
    if ((record?.owed || this.sweeps.hides(key)) && type !== 'renew' && type !== 'release') {
      const uncovered = this.#uncover(node, key);
      record = this.#records.get(key);
      // If the delete failed, the operation may have met the value that it was to remove.
      if (type !== 'commit') told = (outcome) => void uncovered.then((f) => answer(f ?? outcome));
    }
    if (changesEntry(operation)) record ??= this.#open(key);
    // Nothing needs to wait for an operation that only looks, so its record is not listed.
    else if (!record?.queue.length) record = new KeyRecord(key);
    this.#enqueue(node, record, operation, false, told, undefined);
  }

  /** The lane to the server of a tier that has only one. */
  get mainLane(): WriteLane {
    return this.#laneTo(this.#nodes.main);
  }

  /** Notes that the tier has missed a write of `key`. */
  owe(key: string): void {
    if (this.#nodes.closed !== undefined) return;
    const record = this.#records.get(key) ?? this.#open(key);
    this.outdate(key);
    if (this.owed === 0 && this.repairing === 0) this.#slack = 0;
    this.#slack = Math.max(this.#slack, this.writes.size - this.repairing, this.expected);
    if (!record.owed) this.owed++;
    record.owed = true;
    this.#onOwed();
    if (this.owed <= this.#nodes.settings.maxRepairs + this.#slack) return;
    this.sweeps.replaceDeletes(this.#forgiveAll());
  }

  owedKeys(): string[] {
    return this.#records.values().flatMap(({ key, owed }) => (owed ? key : []));
  }

  /** Someone else has written `key`, so an abandoned write of ours is to be undone by a delete. */
  outdate(key: string): void {
    const abandoned = this.#abandoned.size > 0 && this.#records.get(key)?.abandoned;
    if (abandoned) abandoned.intended = { type: 'delete', key };
  }

  outdateWithin(selector: KeySelector): void {
    for (const { key } of this.#abandoned) if (covers(selector, key)) this.outdate(key);
  }

  /** Removes what `selector` covers, and passes each batch of removed keys to `removed`. */
  sweep(selector: KeySelector, removed?: (keys: string[]) => void): Promise<Error | undefined> {
    this.outdateWithin(selector);
    if (selector === 'all' && this.owed > 0) this.#forgiveAll();
    return this.sweeps.request(selector, removed);
  }

  /** The record's request has ended. Its outcomes are those of `outcomes` from the index `from` on. */
  finish(record: KeyRecord, outcomes: Outcome[] | Error, from: number): void {
    const { queue: ended, sending } = record;
    let failure: Error | undefined;
    for (let at = 0; at < sending; at++) {
      const pending = ended[at] as Pending;
      pending.outcome = outcomes instanceof Error ? outcomes : (outcomes[from + at] ?? true);
      // Behind a write that failed, anything but another write has seen a value that should be gone.
      if (!overwrites(pending.operation)) pending.outcome = failure ?? pending.outcome;
      else if (pending.outcome instanceof Error) failure = pending.outcome;
    }
    const rest = sending === ended.length ? NONE : ended.splice(sending);
    record.queue = NONE;
    // Behind a timeout nothing goes on, since those calls have waited through it already.
    if (isTimeout(outcomes)) failure = outcomes;
    for (const pending of rest) {
      if (!failure || (overwrites(pending.operation) && !isTimeout(failure)))
        append(record, pending);
      else {
        pending.outcome = failure;
        ended.push(pending);
      }
    }
    for (const pending of ended) this.#settle(record, pending, pending.outcome);
    record.sending = 0;
    record.inLane = false;
    this.#advance(record);
    // Last, because whoever is answered may write the key again.
    for (const { answer, outcome } of ended) answer(outcome);
  }

  /** These operations have timed out, and may still land until `work` ends. */
  abandon(operations: Operation[], work: Promise<unknown>): void {
    const { driver, settings } = this.#nodes;
    if (driver.fenced) return;
    const keys = new Set(operations.filter(changesEntry).map(({ key }) => key));
    for (const key of keys) {
      const record = this.#records.get(key) ?? this.#open(key);
      const count = (record.abandoned?.count ?? 0) + 1;
      record.abandoned = { count, at: Date.now(), intended: { type: 'delete', key } };
      this.#abandoned.add(record);
    }
    // A key that is forgotten is deleted from the tier when its write ends.
    for (const oldest of this.#abandoned) {
      if (this.#abandoned.size <= settings.maxRepairs) break;
      this.#forgetAbandoned(oldest);
    }
    const ended = (): void => {
      for (const key of keys) this.#resend(key);
    };
    work.then(ended, ended);
  }

  #resend(key: string): void {
    const { errors, settings } = this.#nodes;
    const node = this.#nodes.of(key);
    const record = this.#records.get(key);
    const operation = record?.abandoned?.intended ?? { type: 'delete', key };
    if (record?.abandoned && --record.abandoned.count === 0) this.#forgetAbandoned(record);
    if (node.breaker.open || this.#nodes.closed) this.owe(key);
    else {
      this.write(node, operation, true, (outcome) => {
        // Others may have read what the abandoned write left, so this counts as a repair.
        if (!(outcome instanceof Error)) settings.onRepaired(errors.position, [key], []);
      });
    }
  }

  /** Deletes a hidden key ahead of its repair, so that the next operation on it can trust the tier. */
  #uncover(node: Node, key: string): Promise<Error | undefined> {
    const { errors, settings } = this.#nodes;
    return new Promise((resolve) => {
      this.write(node, { type: 'delete', key }, true, (outcome) => {
        resolve(outcome instanceof Error ? outcome : undefined);
        if (!(outcome instanceof Error)) settings.onRepaired(errors.position, [key], []);
      });
    });
  }

  /** The operation waits for `after`, which resolves to the failure of what it waited for, if any. */
  #enqueue(
    node: Node,
    record: KeyRecord,
    operation: Operation,
    required: boolean,
    answer: Answer,
    after: Promise<unknown> | undefined,
  ): void {
    const period = changesEntry(operation) ? this.writes.begin() : undefined;
    const blocked = after !== undefined;
    const pending: Pending = { operation, required, period, blocked, answer, outcome: true };
    append(record, pending);
    if (overwrites(operation)) record.latest = pending;
    this.#advance(record, node);
    void after?.then((failure) => {
      pending.blocked = false;
      const at = record.queue.indexOf(pending);
      if (at < 0) return;
      if (isTimeout(failure)) {
        record.queue.splice(at, 1);
        this.#settle(record, pending, failure);
      }
      this.#advance(record);
      if (isTimeout(failure)) pending.answer(failure);
    });
  }

  #settle(record: KeyRecord, pending: Pending, outcome: Outcome): void {
    const { latest } = record;
    if (latest === pending) record.latest = undefined;
    // Nothing is owed if a later write is on its way, which will owe its own delete if it must.
    const isLast = latest === pending || !latest?.required;
    if (pending.required && isLast && outcome instanceof Error) this.owe(record.key);
    if (pending.period !== undefined) this.writes.end(pending.period);
  }

  /** Hands the record to its lane if its first operation may go, and drops it if it says nothing. */
  #advance(record: KeyRecord, node?: Node): void {
    const { key, inLane, queue } = record;
    if (inLane || queue[0]?.blocked) return;
    if (queue.length > 0) {
      record.inLane = true;
      this.#laneTo(node ?? this.#nodes.of(key)).add(record);
    } else if (!record.owed && !record.abandoned && this.#records.get(key) === record) {
      this.#records.delete(key);
    }
  }

  #open(key: string): KeyRecord {
    const record = new KeyRecord(key);
    this.#records.set(key, record);
    return record;
  }

  /** A newer write or a sweep takes the place of the delete that was owed. */
  #forgive(record: KeyRecord): void {
    if (record.owed) this.owed--;
    record.owed = false;
  }

  #forgiveAll(): string[] {
    const records = this.#records.values().filter(({ owed }) => owed);
    for (const record of records) {
      this.#forgive(record);
      this.#advance(record);
    }
    return records.map(({ key }) => key);
  }

  #forgetAbandoned(record: KeyRecord): void {
    record.abandoned = undefined;
    this.#abandoned.delete(record);
    this.#advance(record);
  }

  #laneTo(node: Node): WriteLane {
    let lane = this.#lanes.get(node);
    if (lane === undefined) {
      lane = new WriteLane(node, this.#nodes, this);
      this.#lanes.set(node, lane);
    }
    return lane;
  }
}

/**
 * The operations for one server.
 *
 * When the server falls silent with writes still in line, their callers are answered, since a call
 * waits for one timeout only. The writes themselves get one more try, so that a single stall does not
 * lose a whole bulk write. A second silence in a row is an outage, and deletes are owed.
 */
class WriteLane extends Lane<KeyRecord> {
  readonly #node: Node;
  readonly #nodes: Nodes;
  readonly #outbox: Outbox;
  /** What the driver said when the line was last empty. Asking a Keyv is not cheap. */
  #maxBatch = 1;
  #inProcess = false;
  /** How many writes the caller makes between `hold` and `release`. */
  #held: 'one' | 'many' | undefined;
  #isBatchCall = false;
  #bytesInFlight = 0;
  /** The size of the request that has just been cut. */
  #bytesCut = 0;
  /** Whether the window was full when the line was last cut. */
  #backedUp = false;
  /** How many times the server has fallen silent. */
  #silences = 0;
  /** The silence whose writes are being tried again, until the next answer. */
  #retriedSilence: number | undefined;

  constructor(node: Node, nodes: Nodes, outbox: Outbox) {
    super();
    this.#node = node;
    this.#nodes = nodes;
    this.#outbox = outbox;
  }

  add(record: KeyRecord): void {
    if (this.#held === 'one' && this.#sendDirectly(record)) return;
    this.push(record);
    if (this.waiting > 1) return;
    this.#maxBatch = this.#nodes.driver.maxBatch;
    this.#inProcess = this.#nodes.driver.inProcess;
    if (!this.#isEager()) this.schedule();
    else if (!this.#held) soon(() => this.flush());
  }

  /** Says that a caller is about to make its writes, and will then call `release`. */
  hold(isSingle: boolean): void {
    this.#held = isSingle ? 'one' : 'many';
  }

  /** Calls a store that gains nothing from gathering at once, and in the caller's async context. */
  release(isBatchCall: boolean): void {
    this.#held = undefined;
    if (this.waiting === 0 || !this.#isEager()) return;
    this.#isBatchCall = isBatchCall;
    this.flush();
    this.#isBatchCall = false;
  }

  protected cut(): number {
    const maxBytes = this.#nodes.driver.fenced ? MAX_FENCED_BYTES_IN_FLIGHT : MAX_BYTES_IN_FLIGHT;
    this.#backedUp = this.inFlight >= MAX_KEYS_IN_FLIGHT || this.#bytesInFlight >= maxBytes;
    if (this.#backedUp) return 0;
    let records = 0;
    let operations = 0;
    let bytes = 0;
    while (records < this.waiting && operations < this.#maxBatch && bytes < BATCH_BYTES) {
      const record = this.peek(records++);
      for (const { operation, blocked } of record.queue) {
        if (blocked || record.sending === MAX_OPERATIONS_PER_KEY) break;
        if (record.sending > 0 && bytes >= BATCH_BYTES) break;
        record.sending++;
        if (!this.#inProcess) bytes += sizeOf(operation);
      }
      operations += record.sending;
    }
    this.#bytesCut = bytes;
    return records;
  }

  protected send(records: KeyRecord[]): void {
    const { driver, errors } = this.#nodes;
    const operations: Operation[] = [];
    for (const { queue, sending } of records) {
      for (let at = 0; at < sending; at++) operations.push((queue[at] as Pending).operation);
    }
    const bytes = this.#bytesCut;
    const silences = this.#silences;
    const isBatchCall = this.#isBatchCall;
    this.#bytesInFlight += bytes;
    this.#node.run<Outcome[]>({
      extra: allowanceFor(bytes),
      direct: this.#inProcess && driver.isDirect?.(),
      send: (deadline) => driver.apply(operations, deadline, isBatchCall),
      done: (outcomes) => {
        this.#bytesInFlight -= bytes;
        if (outcomes instanceof Error) {
          const error = errors.report(
            outcomes,
            operations.length > 1 ? undefined : records[0]?.key,
          );
          if (isTimeout(outcomes)) this.#timedOut(records, silences, error);
          else for (const record of records) this.#outbox.finish(record, error, 0);
        } else this.#landed(records, operations, outcomes);
        this.answered(records.length);
      },
      abandoned: (work) => this.#outbox.abandon(operations, work),
    });
  }

  /** A store that cannot hang needs no line and no deadline. */
  #sendDirectly(record: KeyRecord): boolean {
    const { driver, errors } = this.#nodes;
    const { operation } = record.queue[0] as Pending;
    if (!driver.writeDirectly || this.#node.failing || !overwrites(operation)) return false;
    const isSent = driver.writeDirectly(operation, (outcome) => {
      const reported = outcome instanceof Error ? errors.report(outcome, record.key) : outcome;
      this.#outbox.finish(record, [reported], 0);
    });
    if (isSent) record.sending = 1;
    return isSent;
  }

  #isEager(): boolean {
    return this.#inProcess || this.#maxBatch === 1;
  }

  #landed(records: KeyRecord[], operations: Operation[], outcomes: Outcome[]): void {
    const { errors } = this.#nodes;
    this.#retriedSilence = undefined;
    for (let at = 0; at < outcomes.length; at++) {
      const outcome = outcomes[at];
      if (typeof outcome !== 'object') continue;
      if (outcome instanceof Error) outcomes[at] = errors.report(outcome, operations[at]?.key);
      else if (outcome.entry instanceof Error) errors.report(outcome.entry, operations[at]?.key);
    }
    let from = 0;
    for (const record of records) {
      const { sending } = record;
      this.#outbox.finish(record, outcomes, from);
      from += sending;
    }
  }

  #timedOut(records: KeyRecord[], silencesWhenSent: number, error: Error): void {
    const wasRetry = this.#retriedSilence !== undefined;
    const unsent = this.#backedUp || wasRetry ? this.take() : [];
    // Requests that were on their way together fall silent together, which counts once.
    if (silencesWhenSent === this.#silences) {
      this.#silences++;
      if (unsent.length > 0 && !wasRetry) this.#retriedSilence = this.#silences;
    }
    const triesAgain = this.#retriedSilence === this.#silences;
    if (!triesAgain) this.#retriedSilence = undefined;
    for (const record of [...records, ...unsent]) {
      // An atomic update or a lease is of no use to a caller who has been told that it failed.
      if (triesAgain && record.queue.every(({ operation }) => overwrites(operation))) {
        this.#tryAgain(record, error);
      } else this.#outbox.finish(record, error, 0);
    }
  }

  #tryAgain(record: KeyRecord, error: Error): void {
    record.sending = 0;
    this.push(record);
    for (const pending of record.queue) {
      const { answer, operation } = pending;
      if (record.abandoned !== undefined) record.abandoned.intended = operation as WriteOperation;
      pending.answer = ignore;
      soon(() => answer(error));
    }
  }
}

/** Nearly every queue holds one operation, and pushing to an empty array makes room for seventeen. */
function append(record: KeyRecord, pending: Pending): void {
  if (record.queue.length === 0) record.queue = [pending];
  else record.queue.push(pending);
}

/** What the tier should hold, while an abandoned write may have left it holding something else. */
function inDoubt({ abandoned }: KeyRecord): WriteOperation | undefined {
  return abandoned && Date.now() - abandoned.at < DISTRUST_FOR ? abandoned.intended : undefined;
}

function replacesEntry({ operation }: Pending): boolean {
  return operation.type === 'commit' && operation.replaces;
}

function overwrites(operation: Operation): operation is WriteOperation {
  return operation.type === 'set' || operation.type === 'delete';
}

function changesEntry({ type }: Operation): boolean {
  return type !== 'acquire' && type !== 'inspect' && type !== 'renew';
}

function sizeOf(operation: Operation): number {
  return operation.key.length + ('packed' in operation ? (operation.packed?.bytes ?? 0) : 0);
}
