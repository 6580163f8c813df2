import type { Deferred } from '../support/deferred.js';
import { covers, type KeySelector } from '../tier/pattern.js';

export type OnRemoved = (keys: string[]) => void;

/** Resolves to a failure, or to nothing. */
type Signal = Deferred<Error | undefined>;

/** A sweep that has not failed will end soon, so it remembers this many times more newer keys. */
const ROOM_WHILE_WORKING = 10;

/** One clear or pattern delete in one tier, from its call until the tier has done it. */
export class Sweep {
  readonly selector: KeySelector;
  /** The same for sweeps that select the same keys. */
  readonly id: string;
  /** `missed`: it is to be tried later. `forbidden`: it may not be, and only hides its keys. */
  state: 'queued' | 'running' | 'missed' | 'forbidden' = 'queued';
  /** Why it has not ended in time, from when its callers have been told so. */
  error: Error | undefined;
  /** Resolves when its callers have their answer. */
  answer: Signal | undefined;
  removed: OnRemoved | undefined;
  /** Resolves when the writes made before its latest call have ended. */
  earlierWrites: Promise<unknown> | undefined;
  /** The step that writes of its keys must wait for, if there is one. */
  step: Signal | undefined;
  /** Whether a write has waited for its first step. */
  holdsWrites = false;
  steps = 0;
  /** If set, it covers only the keys for which this is true. */
  within: ((key: string) => boolean) | undefined;
  /** The keys that this process has written since its call. */
  readonly spared = new Set<string>();

  constructor(selector: KeySelector) {
    this.selector = selector;
    this.id = JSON.stringify(selector);
  }

  /** Whether the key is among those that it is to remove. */
  removes(key: string): boolean {
    return covers(this.selector, key) && !this.spares(key);
  }

  spares(key: string): boolean {
    return this.spared.has(key) || this.within?.(key) === false;
  }

  /** Past its limit the oldest key is forgotten, which makes it a miss. */
  spare(key: string, limitOnceFailed: number): void {
    const limit = limitOnceFailed * (this.error === undefined ? ROOM_WHILE_WORKING : 1);
    this.spared.add(key);
    if (this.spared.size <= limit) return;
    // A tenth at once, since finding the oldest of a Set gets slower with each one deleted.
    for (const oldest of this.spared) {
      if (this.spared.size <= 0.9 * limit) break;
      this.spared.delete(oldest);
    }
  }
}
