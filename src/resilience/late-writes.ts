import type { WriteOperation } from '../tier/operations.js';
import { covers, type KeySelector } from '../tier/pattern.js';

/** How long a write that never answers keeps its key from being read from the tier. */
const DISTRUST_FOR = 60_000;

interface Doubt {
  abandoned: number;
  since: number;
  /** What the tier ought to hold. */
  latest: WriteOperation;
}

/**
 * Keys with a write that timed out but may still land. It guards against this interleaving: a set
 * times out, a later set or delete lands, and then the first one does. Until the abandoned write
 * ends, reads get the latest write from here; when it ends, the latest write is sent again. News of
 * another process's write makes that a delete.
 */
export class LateWrites {
  readonly #doubts = new Map<string, Doubt>();
  readonly #limit: number;
  readonly #resend: (operation: WriteOperation) => void;

  /** Past `limit` keys the oldest is forgotten, and deleted from the tier when its write ends. */
  constructor(limit: number, resend: (operation: WriteOperation) => void) {
    this.#limit = limit;
    this.#resend = resend;
  }

  track(keys: readonly string[], work: Promise<unknown>): void {
    for (const key of keys) {
      const abandoned = (this.#doubts.get(key)?.abandoned ?? 0) + 1;
      this.#doubts.set(key, { abandoned, since: Date.now(), latest: { type: 'delete', key } });
    }
    for (const key of this.#doubts.keys()) {
      if (this.#doubts.size <= this.#limit) break;
      this.#doubts.delete(key);
    }
    const ended = (): void => {
      for (const key of keys) this.#ended(key);
    };
    work.then(ended, ended);
  }

  latest(key: string): WriteOperation | undefined {
    if (this.#doubts.size === 0) return undefined;
    const doubt = this.#doubts.get(key);
    return doubt && Date.now() - doubt.since < DISTRUST_FOR ? doubt.latest : undefined;
  }

  /** Without `operation`, the key ought to hold nothing. */
  wrote(key: string, operation?: WriteOperation): void {
    if (this.#doubts.size === 0) return;
    const doubt = this.#doubts.get(key);
    if (doubt !== undefined) doubt.latest = operation ?? { type: 'delete', key };
  }

  swept(selector: KeySelector): void {
    for (const key of this.#doubts.keys()) if (covers(selector, key)) this.wrote(key);
  }

  #ended(key: string): void {
    const doubt = this.#doubts.get(key);
    if (doubt !== undefined && --doubt.abandoned === 0) this.#doubts.delete(key);
    this.#resend(doubt?.latest ?? { type: 'delete', key });
  }
}
