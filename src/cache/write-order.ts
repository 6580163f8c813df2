import { covers, type Extent } from '../tiers/pattern.js';

/** The place in line of a write that has work to do first, such as hooks or reading tags' tokens. */
export interface Turn {
  readonly key: string;
  overtaken: boolean;
}

/**
 * Keeps writes of one key in call order without making any wait: a write that a later one has
 * overtaken is dropped, which leaves the tiers just as if it had come first.
 */
export class WriteOrder {
  readonly #waiting = new Map<string, Turn[]>();

  /** Pair every call with `leave`. */
  enter(key: string): Turn {
    const turn = { key, overtaken: false };
    const line = this.#waiting.get(key);
    if (line === undefined) this.#waiting.set(key, [turn]);
    else line.push(turn);
    return turn;
  }

  leave(turn: Turn): void {
    const line = this.#waiting.get(turn.key) ?? [];
    const at = line.indexOf(turn);
    if (at >= 0) line.splice(at, 1);
    if (line.length === 0) this.#waiting.delete(turn.key);
  }

  /** Whether the write may go ahead. If so, it overtakes those that were called before it. */
  take(turn: Turn | undefined): boolean {
    if (turn === undefined) return true;
    if (!turn.overtaken) this.#overtake(turn.key, turn);
    return !turn.overtaken;
  }

  /** `key` is being written by a call that needed no turn. */
  overtake(key: string): void {
    if (this.#waiting.size > 0) this.#overtake(key);
  }

  overtakeWithin(extent: Extent): void {
    for (const key of this.#waiting.keys()) if (covers(extent, key)) this.#overtake(key);
  }

  #overtake(key: string, turn?: Turn): void {
    const line = this.#waiting.get(key);
    if (line === undefined) return;
    const earlier = line.splice(0, turn === undefined ? line.length : line.indexOf(turn));
    for (const each of earlier) each.overtaken = true;
  }
}
