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
  /** The most batches under way at once, on each node. */
  readonly concurrency: number;
  /** Undefined if `slotOf` and `nodeOf` are right already. Otherwise it resolves once they are. */
  discover?(): Promise<unknown> | undefined;
  /** Only keys of one cluster slot may share a batch. */
  slotOf?(key: string): number;
  /** For a store with several servers that fail apart: names the one that holds `key`. */
  nodeOf?(key: string): string;
  /** The names of those servers, as far as they are known. */
  nodes?(): readonly string[];
  /** A number that changes whenever the node shows that it is working. */
  progress?(node: string): number;
  /** Decides the calls in order. `abandoned` turns true once nobody waits for the answer. */
  run(calls: readonly Call[], abandoned: () => boolean): Promise<RateLimitStatus[]>;
}

/** Hears of a key whose stored state could not be read, and was started afresh. */
export type OnUnreadable = (key: string) => void;
