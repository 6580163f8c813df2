import { unref } from '../support/timers.js';
import { PROBE_KEY } from '../tier/keys.js';
import type { Outcome, WriteOperation } from '../tier/operations.js';
import { isTierFault, isTimeout } from './faults.js';

const RETRY_INTERVAL = 250;
/** The interval doubles up to this while a working tier refuses to delete some keys. */
const LONGEST_RETRY_INTERVAL = 4000;

export interface RepairOwner {
  readonly limit: number;
  nodeOf(key: string): string;
  /** False while the node's breaker is open: its probe runs the repairs then. */
  inUse(node: string): boolean;
  /** How many writes are waiting for the tier or on their way. */
  backlog(): number;
  /** Goes past the breaker. A `required` write queues the repair again if it fails. */
  send(operation: WriteOperation, required: boolean): Promise<Outcome>;
  /** There are too many to remember, and these are being forgotten. */
  overflowed(keys: ReadonlySet<string>): void;
  /** The node takes no deletes at all, so what it holds may be outdated for others too. */
  stalled(node: string, error: Error): void;
  repaired(keys: string[]): void;
}

/**
 * The keys whose writes a tier missed. Each is made good by a delete, never by a replay: another
 * process may have stored something newer meanwhile, and a miss is always safe. Until then the key
 * is not read from the tier.
 */
export class Repairs {
  readonly #owner: RepairOwner;
  #keys = new Set<string>();
  /** Room beyond the limit for the writes that were under way when the tier missed one. */
  #slack = 0;
  /** How many repairs the run has sent. They are part of the backlog, but earn no room. */
  #sending = 0;
  /** How many writes the large calls that are under way hand over, a slice at a time. */
  #expected = 0;
  /** Whether there is anything new to try, beside keys that a working tier refuses to delete. */
  #due = false;
  #run: Promise<Error | undefined> | undefined;
  #timer: NodeJS.Timeout | undefined;
  #slowInterval = RETRY_INTERVAL;
  #stopped = false;

  constructor(owner: RepairOwner) {
    this.#owner = owner;
  }

  get size(): number {
    return this.#keys.size;
  }

  has(key: string): boolean {
    return this.#keys.size > 0 && this.#keys.has(key);
  }

  add(key: string): void {
    const keys = this.#keys;
    if (keys.size === 0 && this.#run === undefined) this.#slack = 0;
    this.#slack = Math.max(this.#slack, this.#owner.backlog() - this.#sending, this.#expected);
    keys.add(key);
    this.#due = true;
    if (this.#run === undefined) this.#retryLater();
    if (keys.size <= this.#owner.limit + this.#slack) return;
    this.#keys = new Set();
    this.#owner.overflowed(keys);
  }

  /** Counts a large call's writes as under way, so that a brief fault in it clears nothing. */
  expect(count: number): () => void {
    this.#expected += count;
    return () => {
      this.#expected -= count;
    };
  }

  /** A newer write of the key is on its way, and will queue its own repair if it must. */
  cancel(key: string): void {
    if (this.#keys.size > 0) this.#keys.delete(key);
  }

  /** A sweep of the whole tier takes their place. */
  cancelAll(): void {
    this.#keys.clear();
  }

  /** Other processes read the tier too, so a call that finds repairs due starts them. */
  hurry(): void {
    if (this.#due && this.#run === undefined) void this.#start((node) => this.#owner.inUse(node));
  }

  /** Tries the repairs of `node`, or of all. Resolves to the error if the server takes none. */
  async apply(includes: (node: string) => boolean): Promise<Error | undefined> {
    const failure = await this.#run;
    if (isTimeout(failure)) return failure;
    return this.size === 0 || this.#stopped ? undefined : this.#start(includes);
  }

  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
  }

  #start(includes: (node: string) => boolean): Promise<Error | undefined> {
    const run = this.#applyAll(includes).finally(() => {
      if (this.#run === run) this.#run = undefined;
      if (this.size === 0) this.#slowInterval = RETRY_INTERVAL;
      else this.#retryLater();
    });
    this.#run = run;
    return run;
  }

  async #applyAll(includes: (node: string) => boolean): Promise<Error | undefined> {
    const owner = this.#owner;
    const keys = [...this.#keys].filter((key) => includes(owner.nodeOf(key)));
    this.#due = false;
    this.#sending += keys.length;
    const outcomes = await Promise.all(
      keys.map((key) => owner.send({ type: 'delete', key }, true)),
    );
    this.#sending -= keys.length;
    owner.repaired(keys.filter((_, at) => !(outcomes[at] instanceof Error)));
    const failed = outcomes.findIndex(isTierFault);
    const failure = outcomes[failed] as Error | undefined;
    if (failure === undefined || isTimeout(failure)) return failure;

    // One key that the store chokes on must not keep the whole server out of use.
    const node = owner.nodeOf(keys[failed] as string);
    const stuck = this.size;
    const control = await owner.send(
      { type: 'delete', key: this.#keyOn(node), skipPublish: true },
      false,
    );
    if (control instanceof Error) {
      owner.stalled(node, control);
      return failure;
    }
    if (this.size === stuck) this.#due = false;
    return undefined;
  }

  /** A key that is never written, and that lives on `node` if one of the first thousand does. */
  #keyOn(node: string): string {
    for (let suffix = 0; suffix < 1000; suffix++) {
      const key = suffix === 0 ? PROBE_KEY : `${PROBE_KEY}:${suffix}`;
      if (this.#owner.nodeOf(key) === node) return key;
    }
    return PROBE_KEY;
  }

  #retryLater(): void {
    if (this.#timer !== undefined || this.#stopped) return;
    const retry = (): void => {
      this.#timer = undefined;
      if (this.size === 0 || this.#run !== undefined) return;
      void this.#start((node) => this.#owner.inUse(node));
    };
    this.#timer = unref(setTimeout(retry, this.#due ? RETRY_INTERVAL : this.#slowInterval));
    if (!this.#due) this.#slowInterval = Math.min(2 * this.#slowInterval, LONGEST_RETRY_INTERVAL);
  }
}
