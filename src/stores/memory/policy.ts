import type { Entry } from '../../tier/entry.js';
import type { Segment } from './segment.js';

export interface Bounds {
  readonly max: number;
  /** May be `Infinity`. */
  readonly maxBytes: number;
  /** Whether entries come with their size. Otherwise each counts as 0 bytes. */
  readonly measured: boolean;
}

/** Called in the middle of a write, so it must not use the policy. */
export type OnEvict = (key: string, entry: Entry) => void;

/** Keeps entries within bounds, and chooses which to evict. It knows nothing of time. */
export interface EvictionPolicy {
  /** An entry only ever moves to a later segment, so a walk in this order misses none. */
  readonly segments: readonly Segment[];
  /** Counts as a use. */
  get(key: string): Entry | undefined;
  peek(key: string): Entry | undefined;
  /** Never evicts the entry that it is given, which must fit in `maxBytes`. */
  set(key: string, entry: Entry, bytes: number): void;
  delete(key: string): boolean;
}

/** Returns false if the segment is empty. */
export function evictOldest(segment: Segment, onEvict: OnEvict): boolean {
  const key = segment.oldest;
  const entry = segment.pop();
  if (key === undefined || entry === undefined) return false;
  onEvict(key, entry);
  return true;
}
