import { LRUCache } from 'lru-cache';
import { ignore } from '../support/errors.js';
import { soon } from '../support/timers.js';
import type { ReadResult } from '../tier/operations.js';
import { isTimeout } from './errors.js';
import { Lane } from './lane.js';
import type { Node, Nodes } from './nodes.js';
import { allowanceFor, BATCH_BYTES } from './silence.js';

/** The window: how many keys may be on their way to one server. */
const MAX_KEYS_IN_FLIGHT = 10_000;
/** The first and the largest batch for a store whose replies cannot be watched as they arrive. */
const FIRST_BLIND_BATCH = 8;
const LARGEST_BLIND_BATCH = 64;
/** A reply that follows this share of the timeout in silence may have been a long one. */
const SLOW_SHARE = 1 / 16;
const SIZE_DECAY = 0.95;
const MAX_LARGE_KEYS = 10_000;

/** `batch`: the caller asks for other keys too. `lookup`: after a miss it will ask for a lease. */
export type ReadKind = 'single' | 'batch' | 'lookup';

interface Read {
  readonly key: string;
  readonly kind: ReadKind;
  readonly answer: (result: ReadResult) => void;
}

/**
 * The reads for one server. Where a long reply looks like silence the lane is "blind": it then learns
 * how large the values are, and keeps each reply short enough to arrive in time.
 */
export class ReadLane extends Lane<Read> {
  readonly #node: Node;
  readonly #nodes: Nodes;
  readonly #sizes: ValueSizes;
  /** What the driver said when the line was last empty. Asking a Keyv is not cheap. */
  #maxBatch = 1;
  #isBlind = false;
  /** The largest blind batch: halved by a timeout, and doubled by a reply. Undefined until the first. */
  #learnedSize: number | undefined;

  constructor(node: Node, nodes: Nodes, sizes: ValueSizes) {
    super();
    this.#node = node;
    this.#nodes = nodes;
    this.#sizes = sizes;
  }

  add(read: Read): void {
    this.push(read);
    if (this.waiting > 1) return;
    const {
      inProcess,
      showsBytes,
      maxReadBatch = this.#nodes.driver.maxBatch,
    } = this.#nodes.driver;
    this.#maxBatch = maxReadBatch;
    this.#isBlind = !inProcess && !showsBytes;
    // With nothing to gather, the store is called at once and in the caller's async context.
    if (inProcess ? read.kind !== 'batch' : maxReadBatch === 1) this.flush();
    else if (inProcess) soon(() => this.flush());
    else this.schedule();
  }

  protected cut(): number {
    let size = this.#maxBatch;
    let window = MAX_KEYS_IN_FLIGHT;
    if (this.#isBlind && size > 1) {
      const fitting = Math.ceil(BATCH_BYTES / this.#sizes.recent);
      size = Math.min(size, fitting, this.#learnedSize ?? FIRST_BLIND_BATCH);
      // Nothing is known of the values yet, so one small batch goes ahead to find out.
      if (this.#learnedSize === undefined) window = size;
    }
    if (this.inFlight >= window) return 0;
    size = Math.min(size, this.waiting);
    // A key that is known to be large ends its batch.
    for (let at = 0; this.#isBlind && at < size; at++) {
      if (this.#sizes.sizeOf(this.peek(at).key) > 0) return at + 1;
    }
    return size;
  }

  protected send(reads: Read[]): void {
    const { driver, errors } = this.#nodes;
    const keys = reads.map(({ key }) => key);
    const isBatchCall = reads.some(({ kind }) => kind === 'batch');
    const isLookup = reads.every(({ kind }) => kind === 'lookup');
    const isBlind = this.#isBlind;
    this.#node.run<ReadResult[]>({
      extra: isBlind ? allowanceFor(this.#sizes.sizeOf(keys.at(-1) as string)) : 0,
      send: () => driver.read(keys, isBatchCall, isLookup),
      done: (results, silence) => {
        if (results instanceof Error) return this.#failed(reads, results);
        if (isBlind && this.#maxBatch > 1) this.#learn(keys, results, silence);
        for (let at = 0; at < reads.length; at++) {
          const result = results[at];
          reads[at]?.answer(result instanceof Error ? errors.report(result, keys[at]) : result);
        }
        this.answered(reads.length);
      },
      // A reply that comes after all shows which values need more time.
      abandoned: (work) => void work.then((results) => this.#measure(keys, results), ignore),
    });
  }

  #failed(reads: Read[], cause: Error): void {
    const error = this.#nodes.errors.report(cause, reads.length > 1 ? undefined : reads[0]?.key);
    for (const { answer } of reads) answer(error);
    if (isTimeout(cause)) {
      this.#learnedSize &&= Math.ceil(Math.min(this.#learnedSize, reads.length) / 2);
      // Those still in line have waited through this silence too.
      for (const { answer } of this.take()) answer(error);
    }
    this.answered(reads.length);
  }

  #learn(keys: string[], results: ReadResult[], silence: number): void {
    const size = this.#learnedSize;
    // Measuring a value costs as much as storing it, so one is sampled, and only when in doubt.
    if (this.#sizes.recent === 0 || silence > this.#nodes.settings.timeout * SLOW_SHARE) {
      const at = results.findIndex((result) => result !== undefined && !(result instanceof Error));
      if (at >= 0) this.#measure(keys.slice(at, at + 1), results.slice(at, at + 1));
    }
    if (size === undefined) this.#learnedSize = LARGEST_BLIND_BATCH;
    else if (keys.length >= size) this.#learnedSize = Math.min(LARGEST_BLIND_BATCH, 2 * size);
  }

  #measure(keys: string[], results: ReadResult[]): void {
    for (const [at, key] of keys.entries()) {
      const entry = results[at];
      if (entry === undefined || entry instanceof Error) continue;
      try {
        this.#sizes.note(key, this.#nodes.driver.pack(key, entry).bytes || 1);
      } catch {
        // A value that another program wrote may be one that we could not. Its size stays unknown.
      }
    }
  }
}

/** What is known of the sizes of a tier's values. */
export class ValueSizes {
  /** About the largest of the last few dozen values, in bytes. */
  recent = 0;
  /** The keys whose values were last seen to be large. */
  #large: LRUCache<string, number> | undefined;

  /** 0 for a key that is not known to be large. */
  sizeOf(key: string): number {
    return this.#large?.get(key) ?? 0;
  }

  note(key: string, bytes: number): void {
    if (bytes > 0) this.recent = Math.max(Math.min(bytes, BATCH_BYTES), this.recent * SIZE_DECAY);
    if (bytes <= BATCH_BYTES) return void this.#large?.delete(key);
    this.#large ??= new LRUCache({ maxSize: MAX_LARGE_KEYS, sizeCalculation: () => 1 });
    this.#large.set(key, bytes);
  }
}
