import { LRUCache } from 'lru-cache';

const FIRST_PAUSE = 1000;
const LONGEST_PAUSE = 30_000;
/** Past this, the key that failed longest ago may be tried again early. */
const MAX_KEYS = 10_000;

/** Keys whose reload failed while an older value could be served, and when to try them again. */
export class Backoff {
  readonly #pauses = new LRUCache<string, { expires: number; length: number; until: number }>({
    maxSize: MAX_KEYS,
    sizeCalculation: () => 1,
  });

  /** `expires` names the entry that could not be replaced: a pause ends with its entry. */
  isPaused(key: string, expires: number): boolean {
    const pause = this.#pauses.get(key);
    return pause?.expires === expires && Date.now() < pause.until;
  }

  failed(key: string, expires: number): void {
    const last = this.#pauses.get(key);
    const length =
      last?.expires === expires ? Math.min(2 * last.length, LONGEST_PAUSE) : FIRST_PAUSE;
    this.#pauses.set(key, { expires, length, until: Date.now() + length });
  }
}
