/** The work that began between two calls of `settled`. */
export interface Period {
  left: number;
  ended: (() => void) | undefined;
}

/**
 * Counts work that is under way, so that a caller can wait for all that began before it, and for
 * nothing that began later. Each call takes the same time, however much work and however many
 * callers there are.
 */
export class Backlog {
  size = 0;
  #current: Period = { left: 0, ended: undefined };
  #earlier: Promise<void> | undefined;

  /** Pass the result to `end`. */
  begin(): Period {
    this.size++;
    this.#current.left++;
    return this.#current;
  }

  end(period: Period): void {
    if (--this.size === 0) this.#earlier = undefined;
    if (--period.left === 0) period.ended?.();
  }

  /** Counts `work` until it settles, and returns it. */
  track<T>(work: Promise<T>): Promise<T> {
    const period = this.begin();
    const end = (): void => this.end(period);
    work.then(end, end);
    return work;
  }

  /** Resolves once all that has begun so far has ended. Undefined if nothing is under way. */
  settled(): Promise<void> | undefined {
    const period = this.#current;
    if (period.left === 0) return this.#earlier;
    const ended = new Promise<void>((resolve) => {
      period.ended = resolve;
    });
    this.#current = { left: 0, ended: undefined };
    this.#earlier = this.#earlier?.then(() => ended) ?? ended;
    return this.#earlier;
  }
}
