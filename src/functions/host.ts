import type { BatchCollector, Request } from '../core/callers.js';
import type { Origin } from '../origin/origin.js';
import type { Policy } from '../policy/policy.js';
import type { Entry } from '../tier/entry.js';

export interface BatchEvent {
  /** The loader's name. */
  name: string;
  /** How many ids were asked of `fetchMany`. */
  size: number;
  /** In ms. */
  duration: number;
  error?: unknown;
}

/** One cached function's part of a cache. Every key given to it starts with `prefix`. */
export interface FunctionScope {
  readonly prefix: string;
  /** The function's `wrap` options, over the cache's defaults. */
  readonly policy: Policy;
  readonly origin: Origin;
  /** The first tier's entry, counted as a hit, if `wrap` would do no more than return its value. */
  plainHit(key: string, policy: Policy): Entry | undefined;
  wrap(
    key: string,
    loader: Request['loader'],
    policy: Policy,
    collector?: BatchCollector,
  ): Promise<unknown>;
  set(key: string, value: unknown, policy: Policy): Promise<unknown>;
  del(key: string): Promise<unknown>;
  clear(): Promise<unknown>;
  batched(event: BatchEvent): void;
}

/** Checks `options`, whose names must be in `known`, and opens the scope for the function `name`. */
export type OpenScope = (
  name: string,
  options: object,
  owner: string,
  known: readonly string[],
) => FunctionScope;
