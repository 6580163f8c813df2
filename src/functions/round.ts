import type { BatchCollector } from '../core/callers.js';
import { atEndOfTick } from '../support/timers.js';
import type { Batch, Group, Member } from './batch.js';

/**
 * The calls that began together. Their lookups can end far apart, as when a tier splits a large
 * read or one id's tag is new, so their batches wait until no lookup is left.
 */
export class Round implements BatchCollector {
  readonly #maxBatchSize: number;
  readonly #newBatch: (group: Group) => Batch;
  /** The batch that each group is filling. */
  readonly #filling = new Map<string, Batch>();
  #lookups = 0;
  #scheduled = false;

  constructor(maxBatchSize: number, newBatch: (group: Group) => Batch) {
    this.#maxBatchSize = maxBatchSize;
    this.#newBatch = newBatch;
  }

  expect(): () => void {
    this.#lookups++;
    return () => {
      this.#lookups--;
      this.#schedule();
    };
  }

  /** Resolves to the member's value once its batch has been fetched. */
  add(group: Group, member: Member): Promise<unknown> {
    const batch = this.#filling.get(group.id) ?? this.#newBatch(group);
    const value = batch.add(member);
    if (batch.size < this.#maxBatchSize) {
      this.#filling.set(group.id, batch);
      this.#schedule();
    } else {
      this.#filling.delete(group.id);
      batch.send();
    }
    return value;
  }

  #schedule(): void {
    if (this.#lookups > 0 || this.#scheduled) return;
    this.#scheduled = true;
    atEndOfTick(() => {
      this.#scheduled = false;
      if (this.#lookups > 0) return;
      const batches = [...this.#filling.values()];
      this.#filling.clear();
      for (const batch of batches) batch.send();
    });
  }
}
