import type { Request } from '../request.js';
import type { RateLimitStatus } from '../types.js';

/** A request, and its key in the store. */
export interface Call {
  readonly key: string;
  readonly request: Request;
}

/** A store that answers later. Batching, deadlines and failure are its caller's work. */
export interface Backend {
  /** True if its decisions hold across processes. */
  readonly exact: boolean;
  /** The most calls in one batch. */
  readonly maxBatch: number;
  /** The most batches under way at once. */
  readonly concurrency: number;
  /** Only keys of one group may share a batch. */
  groupOf(key: string): number;
  /** Decides the calls in order. `abandoned` turns true once nobody waits for the answer. */
  run(calls: readonly Call[], abandoned: () => boolean): Promise<RateLimitStatus[]>;
}

/** Hears of a key whose stored state could not be read, and was started afresh. */
export type OnUnreadable = (key: string) => void;
