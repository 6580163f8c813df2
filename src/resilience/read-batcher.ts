import { ignore } from '../support/errors.js';
import { soon } from '../support/timers.js';
import type { ReadResult } from '../tier/operations.js';
import type { AsyncTier } from '../tier/tier.js';
import { isTimeout } from './faults.js';
import type { RoundTrips } from './round-trips.js';
import { TurnScheduler } from './scheduler.js';
import { allowanceFor, BATCH_BYTES, type ValueSizes } from './sizes.js';

/** How many keys may be on their way to one server. The rest wait here, under no deadline. */
const MAX_KEYS_IN_FLIGHT = 10_000;
/** The first and the largest batch for a store whose replies cannot be watched as they arrive. */
const FIRST_BLIND_BATCH = 8;
const LARGEST_BLIND_BATCH = 64;
/** A reply that follows this share of the timeout in silence may have been a long one. */
const SLOW_SHARE = 1 / 16;

type OnRead = (result: ReadResult) => void;

/** `batch`: the caller asks for other keys too. `lookup`: after a miss it will ask for a lease. */
export type ReadKind = 'single' | 'batch' | 'lookup';

export interface ReadBatcherParts {
  readonly driver: AsyncTier;
  readonly timeout: number;
  readonly trips: RoundTrips;
  readonly sizes: ValueSizes;
  report(error: Error, key: string | undefined): Error;
}

/** Gathers the reads for one server into few round trips, which travel side by side. */
export class ReadBatcher {
  readonly #parts: ReadBatcherParts;
  readonly #scheduler = new TurnScheduler(() => this.#flush());
  #keys: string[] = [];
  #answers: OnRead[] = [];
  #kind: ReadKind = 'single';
  /** How many of those have been sent. */
  #sent = 0;
  #inFlight = 0;
  /** The largest batch: halved by a timeout, and doubled by a reply. Undefined until the first. */
  #learnedSize: number | undefined;

  constructor(parts: ReadBatcherParts) {
    this.#parts = parts;
  }

  read(key: string, kind: ReadKind): Promise<ReadResult> {
    return new Promise((answer) => this.#add(key, answer, kind));
  }

  #add(key: string, answer: OnRead, kind: ReadKind): void {
    const { inProcess } = this.#parts.driver;
    const alone = inProcess
      ? kind !== 'batch'
      : this.#keys.length === 0 && this.#largestBatch() === 1;
    // With nothing to gather, the store is called at once and in the caller's async context.
    if (alone && this.#inFlight < MAX_KEYS_IN_FLIGHT) {
      this.#send([key], [answer], kind);
      return;
    }
    // A batch is a lookup only if all its reads are.
    if (this.#keys.length === 0 || this.#kind === 'lookup' || kind === 'batch') this.#kind = kind;
    this.#answers.push(answer);
    if (this.#keys.push(key) > 1) return;
    if (inProcess) soon(() => this.#flush());
    else this.#scheduler.schedule(this.#inFlight > 0);
  }

  /** Whether a long reply looks like silence, so that the size of replies matters. */
  #isBlind(): boolean {
    const { inProcess, showsBytes } = this.#parts.driver;
    return !inProcess && !showsBytes;
  }

  #largestBatch(): number {
    const { driver } = this.#parts;
    return driver.maxReadBatch ?? driver.maxBatch;
  }

  #flush(): number {
    const keys = this.#keys;
    const answers = this.#answers;
    const first = this.#sent;
    const largest = this.#largestBatch();
    const learns = this.#isBlind() && largest > 1;
    const fitting = Math.ceil(BATCH_BYTES / this.#parts.sizes.recent);
    const size = learns
      ? Math.min(largest, fitting, this.#learnedSize ?? FIRST_BLIND_BATCH)
      : largest;
    // Nothing is known of the values yet, so one small batch goes ahead to find out.
    const window = learns && this.#learnedSize === undefined ? size : MAX_KEYS_IN_FLIGHT;
    while (this.#sent < keys.length && this.#inFlight < window) {
      const from = this.#sent;
      const to = this.#endOfBatch(from, Math.min(keys.length, from + size));
      this.#sent = to;
      this.#send(keys.slice(from, to), answers.slice(from, to), this.#kind);
    }
    const count = this.#sent - first;
    if (this.#sent === keys.length) this.#takeUnsent();
    else if (this.#sent > keys.length / 2) {
      this.#keys = keys.slice(this.#sent);
      this.#answers = answers.slice(this.#sent);
      this.#sent = 0;
    }
    return count;
  }

  #takeUnsent(): OnRead[] {
    const unsent = this.#answers.slice(this.#sent);
    this.#keys = [];
    this.#answers = [];
    this.#sent = 0;
    return unsent;
  }

  /** A key that is known to be large ends its batch. */
  #endOfBatch(from: number, limit: number): number {
    const { sizes } = this.#parts;
    if (!this.#isBlind()) return limit;
    let at = from;
    while (at < limit - 1 && sizes.sizeOf(this.#keys[at] as string) === 0) at++;
    return at + 1;
  }

  #send(keys: string[], answers: OnRead[], kind: ReadKind): void {
    const { driver, sizes, trips } = this.#parts;
    const isBlind = this.#isBlind();
    this.#inFlight += keys.length;
    trips.run<ReadResult[]>({
      extra: isBlind ? allowanceFor(sizes.sizeOf(keys.at(-1) as string)) : 0,
      send: () => driver.read(keys, kind === 'batch', kind === 'lookup'),
      done: (results, silence) => {
        this.#inFlight -= keys.length;
        if (results instanceof Error) return this.#failed(keys, answers, results);
        if (isBlind) this.#learn(keys, results, silence);
        for (let at = 0; at < keys.length; at++) {
          const result = results[at];
          answers[at]?.(result instanceof Error ? this.#parts.report(result, keys[at]) : result);
        }
        if (this.#keys.length > 0) this.#scheduler.schedule(true);
      },
      // A reply that comes after all shows which values need more time.
      abandoned: (work) => void work.then((results) => this.#measure(keys, results), ignore),
    });
  }

  #failed(keys: string[], answers: OnRead[], cause: Error): void {
    const error = this.#parts.report(cause, keys.length > 1 ? undefined : keys[0]);
    for (const answer of answers) answer(error);
    if (isTimeout(cause)) {
      this.#learnedSize &&= Math.ceil(Math.min(this.#learnedSize, keys.length) / 2);
      // Those still in line have waited through this silence too.
      for (const answer of this.#takeUnsent()) answer(error);
    } else if (this.#keys.length > 0) this.#scheduler.schedule(true);
  }

  #learn(keys: string[], results: ReadResult[], silence: number): void {
    if (this.#largestBatch() === 1) return;
    const size = this.#learnedSize;
    const { sizes, timeout } = this.#parts;
    // Measuring a value costs as much as storing it, so one is sampled, and only when in doubt.
    if (sizes.recent === 0 || silence > timeout * SLOW_SHARE) {
      const at = results.findIndex((result) => result !== undefined && !(result instanceof Error));
      if (at >= 0) this.#measure(keys.slice(at, at + 1), results.slice(at, at + 1));
    }
    if (size === undefined) this.#learnedSize = LARGEST_BLIND_BATCH;
    else if (keys.length >= size) this.#learnedSize = Math.min(LARGEST_BLIND_BATCH, 2 * size);
  }

  #measure(keys: string[], results: ReadResult[]): void {
    const { driver, sizes } = this.#parts;
    for (const [at, key] of keys.entries()) {
      const entry = results[at];
      if (entry === undefined || entry instanceof Error) continue;
      try {
        sizes.note(key, driver.pack(key, entry).bytes || 1);
      } catch {
        // A value that another program wrote may be one that we could not. Its size stays unknown.
      }
    }
  }
}
