/** Counters per key that is reported. More of them make the counts closer. */
const COUNTERS_PER_KEY = 20;

export interface HotKey {
  key: string;
  /** Never more than the true count, and short of it by at most reads / (20 × `hotKeys`). */
  count: number;
}

/** The most read keys, in bounded memory, by Misra and Gries's frequent-items count. */
export class HotKeys {
  readonly #top: number;
  readonly #counts = new Map<string, number>();

  constructor(top: number) {
    this.#top = top;
  }

  count(key: string): void {
    const counts = this.#counts;
    const seen = counts.get(key);
    if (seen !== undefined || counts.size < this.#top * COUNTERS_PER_KEY) {
      counts.set(key, (seen ?? 0) + 1);
      return;
    }
    // Each decrement undoes an earlier increment, so this costs O(1) per read on average.
    for (const [other, count] of counts) {
      if (count === 1) counts.delete(other);
      else counts.set(other, count - 1);
    }
  }

  hottest(): HotKey[] {
    return [...this.#counts]
      .sort((a, b) => b[1] - a[1])
      .slice(0, this.#top)
      .map(([key, count]) => ({ key, count }));
  }
}
