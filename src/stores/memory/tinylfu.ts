import type { Entry } from '../../tier/entry.js';
import { FrequencySketch, Ghosts, hashKey } from './history.js';
import { type Bounds, type EvictionPolicy, evictOldest, type OnEvict } from './policy.js';
import { Segment } from './segment.js';

/** The shares of W-TinyLFU (Einziger, Friedman and Manes, 2017). */
const FIRST_WINDOW_SHARE = 0.01;
const PROTECTED_SHARE = 0.8;
const FIRST_CAPACITY = 64;

/**
 * W-TinyLFU. A new entry joins the window. When it falls out, it enters probation only if it was
 * used more often than the entry that it would displace. A hit on probation makes it protected.
 *
 * The window adapts as ARC's lists do (Megiddo and Modha, 2003): a key that comes back after being
 * evicted wins room for one more entry for the side that evicted it.
 */
export class TinyLfuPolicy implements EvictionPolicy {
  readonly segments: readonly Segment[];
  readonly #window: Segment;
  readonly #probation: Segment;
  readonly #protected: Segment;
  readonly #bounds: Bounds;
  readonly #onEvict: OnEvict;
  #windowShare = FIRST_WINDOW_SHARE;
  #history: ReturnType<typeof createHistory>;

  constructor(bounds: Bounds, onEvict: OnEvict) {
    this.#window = new Segment(bounds.max + 1, bounds.measured);
    this.#probation = new Segment(bounds.max + 1, bounds.measured);
    this.#protected = new Segment(bounds.max + 1, bounds.measured);
    this.segments = [this.#window, this.#probation, this.#protected];
    this.#bounds = bounds;
    this.#onEvict = onEvict;
    this.#history = createHistory(Math.min(FIRST_CAPACITY, bounds.max));
  }

  get(key: string): Entry | undefined {
    const entry = this.#protected.get(key) ?? this.#window.get(key) ?? this.#promote(key);
    if (entry !== undefined) this.#history.uses.add(hashKey(key));
    return entry;
  }

  peek(key: string): Entry | undefined {
    return this.#protected.peek(key) ?? this.#window.peek(key) ?? this.#probation.peek(key);
  }

  set(key: string, entry: Entry, bytes: number): void {
    const hash = hashKey(key);
    const home = this.segments.find((segment) => segment.peek(key) !== undefined);
    if (home === undefined) this.#adapt(hash);
    this.#history.uses.add(hash);
    (home ?? this.#window).set(key, entry, bytes);
    while (this.#window.size > 1 && this.#load(this.#window) > this.#windowShare) {
      this.#leaveWindow(key);
    }
    while (this.#overfull()) this.#evict(this.#victims(key) ?? this.#window);
  }

  delete(key: string): boolean {
    return this.segments.some((segment) => segment.delete(key));
  }

  get #size(): number {
    return this.#window.size + this.#probation.size + this.#protected.size;
  }

  #promote(key: string): Entry | undefined {
    return move(key, this.#probation, this.#protected);
  }

  #adapt(hash: number): void {
    const size = this.#size;
    const { capacity, rejected, displaced } = this.#history;
    // The history follows the count of entries, which `maxBytes` may hold far below `max`.
    if (size > capacity) this.#history = createHistory(Math.min(2 * capacity, this.#bounds.max));
    const step = (Number(rejected.take(hash)) - Number(displaced.take(hash))) / (size || 1);
    this.#windowShare = Math.min(1, Math.max(0, this.#windowShare + step));
  }

  /** Admits the window's oldest entry to probation, or evicts it. */
  #leaveWindow(spared: string): void {
    const candidate = this.#window.oldest ?? '';
    while (this.#overfull()) {
      const victims = this.#victims(spared);
      if (victims === undefined || this.#uses(candidate) <= this.#uses(victims.oldest ?? '')) {
        this.#evict(this.#window);
        return;
      }
      this.#evict(victims);
    }
    move(candidate, this.#window, this.#probation);
  }

  /**
   * The main segment whose oldest entry goes next. An overgrown protected segment gives up its own,
   * where W-TinyLFU would demote it: a walk in slices relies on entries that only move forward.
   */
  #victims(spared: string): Segment | undefined {
    const inProtected = this.#load(this.#protected);
    const overgrown = inProtected > PROTECTED_SHARE * (inProtected + this.#load(this.#probation));
    const first = overgrown ? this.#protected : this.#probation;
    if (first.size > 0 && first.oldest !== spared) return first;
    const second = overgrown ? this.#probation : this.#protected;
    return second.size > 0 && second.oldest !== spared ? second : undefined;
  }

  #evict(segment: Segment): void {
    const { rejected, displaced } = this.#history;
    (segment === this.#window ? rejected : displaced).add(hashKey(segment.oldest ?? ''));
    evictOldest(segment, this.#onEvict);
  }

  #uses(key: string): number {
    return this.#history.uses.count(hashKey(key));
  }

  /** The segment's share of the store, by whichever bound it is nearer to. */
  #load(segment: Segment): number {
    return Math.max(segment.size / this.#bounds.max, segment.bytes / this.#bounds.maxBytes);
  }

  #overfull(): boolean {
    const bytes = this.#window.bytes + this.#probation.bytes + this.#protected.bytes;
    return this.#size > this.#bounds.max || bytes > this.#bounds.maxBytes;
  }
}

function createHistory(capacity: number) {
  return {
    capacity,
    uses: new FrequencySketch(capacity),
    /** Evicted from the window. */
    rejected: new Ghosts(capacity),
    /** Evicted from probation or the protected segment. */
    displaced: new Ghosts(capacity),
  };
}

function move(key: string, from: Segment, to: Segment): Entry | undefined {
  const entry = from.peek(key);
  if (entry === undefined) return undefined;
  to.set(key, entry, from.bytesOf(key));
  from.delete(key);
  return entry;
}
