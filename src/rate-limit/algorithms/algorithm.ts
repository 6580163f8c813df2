/** The numbers that an algorithm works from. */
export interface Quota {
  readonly limit: number;
  readonly window: number;
  readonly burst: number;
}

/**
 * One way to count, written twice: in TypeScript for this process, and in Lua for Redis. Both use
 * whole numbers below 2^53 only, so they agree to the permit and the millisecond.
 *
 * `left` is called first, and the other methods rely on its having brought the state up to `now`.
 */
export interface Algorithm<State extends number[] = number[]> {
  /** Starts the stored id of each rule, so that no algorithm reads another's state. */
  readonly code: string;
  /** True if it multiplies permits by milliseconds, which bounds their product. */
  readonly weighted: boolean;
  /** A Lua expression for a table of the same functions. There `left` does the rewinding too. */
  readonly lua: string;
  fresh(): State;
  /** The latest timestamp that had come when the state was written, as far as it can tell. */
  latest(state: State, quota: Quota): number;
  /** For a clock that is behind `latest`: makes what was spent in its future count as spent now. */
  rewind(state: State, quota: Quota, now: number): void;
  /** The permits available. Negative if the limit was lowered under what is spent. */
  left(state: State, quota: Quota, now: number): number;
  /** The first timestamp from which `cost` fits, given that it does not fit now. */
  readyAt(state: State, quota: Quota, cost: number): number;
  spend(state: State, quota: Quota, now: number, cost: number): void;
  /**
   * Gives back up to `cost` of what was spent at `spentAt` or before, the newest first. Permits that
   * have come back by themselves since are not given back again, at the cost of later ones.
   */
  refund(state: State, quota: Quota, cost: number, spentAt: number): void;
  /** The timestamp from which the state is as good as fresh. It may have passed. */
  resetAt(state: State, quota: Quota): number;
}
