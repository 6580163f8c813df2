import type { ReadResult } from '../tier/operations.js';

type Answer = (result: ReadResult) => void;

export interface ReadBatcherOwner {
  readonly maxBatch: number;
  schedule(flush: () => void): void;
  /** One round trip. Never rejects. */
  fetch(keys: string[]): Promise<ReadResult[] | Error>;
}

/** Gathers the reads of one tick into as few round trips as the tier allows. */
export class ReadBatcher {
  readonly #owner: ReadBatcherOwner;
  #keys: string[] = [];
  #answers: Answer[] = [];

  constructor(owner: ReadBatcherOwner) {
    this.#owner = owner;
  }

  read(key: string): Promise<ReadResult> {
    if (this.#keys.push(key) === 1) this.#owner.schedule(() => void this.#flush());
    return new Promise((resolve) => this.#answers.push(resolve));
  }

  async #flush(): Promise<void> {
    const keys = this.#keys;
    const answers = this.#answers;
    const size = this.#owner.maxBatch;
    this.#keys = [];
    this.#answers = [];
    // One batch after another: sent together, the last would spend its deadline behind the rest.
    for (let from = 0; from < keys.length; from += size) {
      const results = await this.#owner.fetch(keys.slice(from, from + size));
      if (results instanceof Error) {
        for (const answer of answers.slice(from)) answer(results);
        return;
      }
      const count = Math.min(size, keys.length - from);
      for (let at = 0; at < count; at++) answers[from + at]?.(results[at]);
    }
  }
}
