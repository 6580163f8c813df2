import { setImmediate as nextIteration } from 'node:timers/promises';
import { type Entry, keptUntil } from '../../tier/entry.js';
import { type KeyPattern, matches } from '../../tier/pattern.js';
import type { EvictionPolicy } from './policy.js';
import { Scan, SLICE } from './scan.js';

/** Every read checks each pending pattern. Past this many, the walk stops pausing and catches up. */
const MAX_PENDING = 1000;
const SMALLEST_SLICE = 64;

interface Deletion {
  readonly pattern: KeyPattern;
  /** Matching keys that were written after the call. */
  readonly spared: Set<string>;
  /** Live keys that were removed and that `removed` has yet to hear of. */
  found: string[];
  readonly removed: (keys: string[]) => void;
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
}

/** Pattern deletes in progress. They hide their entries at once and share walks to free them. */
export class Deletions {
  /** True while some stored entries may be hidden. */
  active = false;
  #pending: Deletion[] = [];
  readonly #policy: () => EvictionPolicy;

  constructor(policy: () => EvictionPolicy) {
    this.#policy = policy;
  }

  add(pattern: KeyPattern, removed: (keys: string[]) => void): Promise<void> {
    return new Promise((resolve, reject) => {
      this.#pending.push({ pattern, spared: new Set(), found: [], removed, resolve, reject });
      if (!this.active) void this.#run();
    });
  }

  hides(key: string): boolean {
    return this.#ownerOf(key) !== undefined;
  }

  /** If the key is hidden, counts its entry as deleted and returns true. The caller removes it. */
  claim(key: string, entry: Entry): boolean {
    const owner = this.#ownerOf(key);
    if (owner !== undefined && Date.now() < keptUntil(entry)) owner.found.push(key);
    return owner !== undefined;
  }

  /** Removes the key's entry if it is hidden. */
  free(key: string): void {
    if (!this.hides(key)) return;
    const policy = this.#policy();
    const entry = policy.peek(key);
    if (entry !== undefined && this.claim(key, entry)) policy.delete(key);
  }

  /** Call before a write, so that the new entry is not hidden. */
  spare(key: string): void {
    this.free(key);
    for (const { pattern, spared } of this.#pending) if (matches(pattern, key)) spared.add(key);
  }

  #ownerOf(key: string): Deletion | undefined {
    for (const deletion of this.#pending) {
      if (matches(deletion.pattern, key) && !deletion.spared.has(key)) return deletion;
    }
    return undefined;
  }

  async #run(): Promise<void> {
    this.active = true;
    while (this.#pending.length > 0) {
      // A deletion that arrives during this walk has missed part of it, and waits for the next.
      const covered = this.#pending.length;
      const scan = new Scan(this.#policy().segments);
      while (this.#step(scan)) if (this.#pending.length <= MAX_PENDING) await nextIteration();
      for (const deletion of this.#pending.splice(0, covered)) {
        report(deletion);
        deletion.resolve();
      }
    }
    this.active = false;
  }

  #step(scan: Scan): boolean {
    const slice = Math.max(SMALLEST_SLICE, Math.ceil(SLICE / this.#pending.length));
    const more = scan.step(slice, (key) => this.free(key));
    for (const deletion of this.#pending) report(deletion);
    return more;
  }
}

function report(deletion: Deletion): void {
  const { found } = deletion;
  if (found.length === 0) return;
  deletion.found = [];
  try {
    deletion.removed(found);
  } catch (error) {
    // The walk goes on: the entries must not come back.
    deletion.reject(error);
  }
}
