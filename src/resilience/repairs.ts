import { startDeadline } from '../support/timers.js';
import { PROBE_KEY } from '../tier/keys.js';
import type { Outcome, WriteOperation } from '../tier/operations.js';
import { covers, type KeySelector } from '../tier/pattern.js';
import { isTierFault, isTimeout } from './round-trips.js';

const MAX_PATTERNS = 100;
const RETRY_INTERVAL = 250;
/** The interval doubles up to this while a working tier refuses to delete some keys. */
const LONGEST_RETRY_INTERVAL = 4000;

export interface RepairOwner {
  readonly limit: number;
  readonly timeout: number;
  /** Whether the whole tier may be cleared in place of repairs that did not fit. */
  readonly ownsData: boolean;
  /** False while the breaker is open: its probe runs the repairs then. */
  inUse(): boolean;
  /** These two go past the breaker, and queue the repair again if they fail. */
  send(operation: WriteOperation, required: boolean): Promise<Outcome>;
  sweep(selector: KeySelector): Promise<Error | undefined>;
  overflowed(): void;
  /** The tier takes no deletes at all, so it cannot be read until it does. */
  stalled(error: Error): void;
  repaired(keys: string[], selectors: KeySelector[]): void;
}

/**
 * The writes that a tier missed (G4). Each is made good by a delete, never by a replay: another
 * process may have stored something newer meanwhile, and a miss is always safe.
 */
export class Repairs {
  /** Repairs were lost and the tier may not be cleared in their place, so it cannot be trusted. */
  lost = false;
  readonly #owner: RepairOwner;
  #keys = new Set<string>();
  #selectors: KeySelector[] = [];
  /** Whether reads must wait. Keys that a working tier refuses to delete hold up only themselves. */
  #due = false;
  #run: { done: Promise<Error | undefined>; waited: Promise<unknown> } | undefined;
  #timer: NodeJS.Timeout | undefined;
  #slowInterval = RETRY_INTERVAL;
  #stopped = false;

  constructor(owner: RepairOwner) {
    this.#owner = owner;
  }

  get size(): number {
    return this.#keys.size + this.#selectors.length;
  }

  /** True if the tier must not be read until `wait` has resolved. */
  get pending(): boolean {
    return this.#due || this.#run !== undefined;
  }

  covers(key: string): boolean {
    if (this.size === 0) return false;
    return this.#keys.has(key) || this.#selectors.some((selector) => covers(selector, key));
  }

  addKey(key: string): void {
    if (this.lost || this.#selectors[0] === 'all') return;
    this.#keys.add(key);
    if (this.#keys.size > this.#owner.limit) this.#overflow();
    this.#becomeDue();
  }

  addSelector(selector: KeySelector): void {
    if (selector === 'all') this.#replaceAll(['all']);
    else if (this.lost || this.#selectors[0] === 'all') return;
    else if (!this.#selectors.some((each) => JSON.stringify(each) === JSON.stringify(selector))) {
      if (this.#selectors.push(selector) > MAX_PATTERNS) this.#overflow();
    }
    this.#becomeDue();
  }

  /** A newer write of the key is on its way, and will queue its own repair if it must. */
  cancel(key: string): void {
    if (this.#keys.size > 0) this.#keys.delete(key);
  }

  /** Applies what is queued now. Resolves to the error if some of it has to be tried again. */
  apply(): Promise<Error | undefined> {
    return this.#start().done;
  }

  /** Like `apply`, but all callers together wait for one timeout at most. */
  wait(): Promise<unknown> {
    return this.#start().waited;
  }

  /** Like `apply`, but a run that is under way does not stand in for what was queued since. */
  async flush(): Promise<void> {
    const failure = await this.#run?.done;
    if (!isTimeout(failure) && this.size > 0 && !this.#stopped) await this.apply();
  }

  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
  }

  #start(): { done: Promise<Error | undefined>; waited: Promise<unknown> } {
    if (this.#run !== undefined) return this.#run;
    const done = this.#applyAll().finally(() => {
      this.#run = undefined;
      if (this.size === 0) this.#slowInterval = RETRY_INTERVAL;
      else this.#retryLater();
    });
    const waited = new Promise<void>((resolve) => {
      void done.then(startDeadline(this.#owner.timeout, resolve)).then(resolve);
    });
    this.#run = { done, waited };
    return this.#run;
  }

  async #applyAll(): Promise<Error | undefined> {
    const keys = [...this.#keys];
    const selectors = this.#selectors;
    this.#keys = new Set();
    this.#selectors = [];
    this.#due = false;
    const [deleted, swept] = await Promise.all([
      Promise.all(keys.map((key) => this.#owner.send({ type: 'delete', key }, true))),
      Promise.all(selectors.map((selector) => this.#owner.sweep(selector))),
    ]);
    this.#owner.repaired(
      keys.filter((_, at) => !(deleted[at] instanceof Error)),
      selectors.filter((_, at) => swept[at] === undefined),
    );
    const failure = swept.find(isTierFault) ?? deleted.find(isTierFault);
    if (failure === undefined || isTimeout(failure) || this.#selectors.length > 0) return failure;

    // One key that the store chokes on must not keep the whole tier out of use.
    const stuck = this.#keys.size;
    const control = await this.#owner.send({ type: 'delete', key: PROBE_KEY, quiet: true }, false);
    if (control instanceof Error) {
      this.#owner.stalled(control);
      return failure;
    }
    if (this.size === stuck) this.#due = false;
    return undefined;
  }

  #overflow(): void {
    this.#replaceAll(this.#owner.ownsData ? ['all'] : []);
    this.#owner.overflowed();
  }

  #replaceAll(selectors: KeySelector[]): void {
    this.#keys.clear();
    this.#selectors = selectors;
    this.lost = selectors.length === 0;
  }

  #becomeDue(): void {
    this.#due = true;
    if (this.#run === undefined) this.#retryLater();
  }

  /** Other processes read the tier too, so repairs do not wait for a read of ours. */
  #retryLater(): void {
    if (this.#timer !== undefined || this.#stopped) return;
    const retry = (): void => {
      this.#timer = undefined;
      if (this.size === 0) return;
      if (this.#owner.inUse()) void this.apply();
      else this.#retryLater();
    };
    this.#timer = setTimeout(retry, this.#due ? RETRY_INTERVAL : this.#slowInterval).unref();
    if (!this.#due) this.#slowInterval = Math.min(2 * this.#slowInterval, LONGEST_RETRY_INTERVAL);
  }
}
