import { ignore } from '../support/errors.js';
import type { AsyncTier } from '../tier/tier.js';
import type { TierNodes } from './tier-nodes.js';

/** Past this many waiting keys, other processes hear of a write only at its repair. */
const MAX_WAITING = 100_000;

/**
 * A tier announces each write through the node that takes it. If that node is dead, other processes
 * would go on serving their copies with no sign of a fault. So they are told through another node.
 */
export class MissedNotices {
  readonly #driver: AsyncTier;
  readonly #nodes: TierNodes;
  readonly #waiting: string[] = [];
  #sending: Promise<void> | undefined;

  constructor(driver: AsyncTier, nodes: TierNodes) {
    this.#driver = driver;
    this.#nodes = nodes;
  }

  /** Returns the work of sending, if there is another node to do it. It never rejects. */
  add(key: string): Promise<void> | undefined {
    if ((this.#driver.nodes?.().length ?? 0) < 2) return undefined;
    if (this.#waiting.length < MAX_WAITING) this.#waiting.push(key);
    this.#sending ??= this.#send();
    return this.#sending;
  }

  async #send(): Promise<void> {
    // The keys of one call share a message.
    await undefined;
    while (this.#waiting.length > 0) {
      const keys = this.#waiting.splice(0, this.#driver.maxBatch);
      const node = this.#nodes.current().find(({ failing }) => !failing);
      // If this fails too, the repair is announced.
      await this.#driver.announceKeys?.(keys, node?.name ?? '').catch(ignore);
    }
    this.#sending = undefined;
  }
}
