import { setImmediate as nextIteration } from 'node:timers/promises';
import { capped, createEntry, type Entry, keptUntil } from '../../tier/entry.js';
import type { Packed } from '../../tier/operations.js';
import { type KeyPattern, matches } from '../../tier/pattern.js';
import { clone } from './clone.js';
import { Deletions } from './deletions.js';
import { freeze } from './freeze.js';
import { LruPolicy } from './lru.js';
import { detach, ENTRY_OVERHEAD, measure, sampleBytes } from './measure.js';
import type { MemorySettings } from './options.js';
import type { EvictionPolicy } from './policy.js';
import { Scan, SLICE } from './scan.js';
import { type Sweepable, Sweeper } from './sweeper.js';
import { TinyLfuPolicy } from './tinylfu.js';

/** Hears of entries that the engine dropped by itself. It may use the engine, but must not throw. */
export interface Watcher {
  onDrop(key: string, entry: Entry, reason: 'evict' | 'expire'): void;
}

/** The entries behind `memoryStore` and `MemoryCache`: a policy, with time and isolation added. */
export class MemoryEngine implements Sweepable {
  readonly settings: MemorySettings;
  #policy: EvictionPolicy;
  readonly #deletions = new Deletions(() => this.#policy);
  readonly #sweeper: Sweeper;
  #sweep: Scan | undefined;
  /** No entry expires before this timestamp. */
  #earliest = Infinity;
  /** What `#earliest` will be after the sweep in progress, which also counts entries written meanwhile. */
  #earliestSeen = Infinity;
  #dropping = false;
  #watchers: readonly Watcher[] = [];
  /** Held back until the write that evicted them is complete, since a watcher may write too. */
  #evicted: [key: string, entry: Entry][] = [];

  constructor(settings: MemorySettings) {
    this.settings = settings;
    this.#policy = this.#createPolicy();
    this.#sweeper = new Sweeper(this, settings.sweepInterval);
  }

  /** Counts expired entries too, until they are read or swept. */
  get size(): number {
    return this.#policy.segments.reduce((sum, segment) => sum + segment.size, 0);
  }

  get bytes(): number {
    const { measured } = this.settings;
    const sizes = this.#policy.segments.map((each) => (measured ? each.bytes : sampleBytes(each)));
    return sizes.reduce((sum, bytes) => sum + bytes);
  }

  get(key: string, now: number): Entry | undefined {
    if (this.#deletions.active) this.#deletions.free(key);
    const entry = this.#policy.get(key);
    if (entry === undefined) return undefined;
    if (now < keptUntil(entry)) return this.expose(entry);
    this.#expire(key, entry);
    return undefined;
  }

  /** The stored entry itself, not a clone. It does not count as a use. */
  peek(key: string, now: number): Entry | undefined {
    const entry = this.#policy.peek(key);
    if (entry === undefined || this.#deletions.hides(key)) return undefined;
    return now < keptUntil(entry) ? entry : undefined;
  }

  /** A stored entry as a caller may have it. */
  expose(entry: Entry): Entry {
    return this.settings.clone ? cloneEntry(entry) : entry;
  }

  /** Undefined if the entry is too large to keep. */
  pack(key: string, given: Entry): Packed | undefined {
    const { settings } = this;
    let bytes = 0;
    if (settings.measured) {
      const limit = Math.min(settings.maxEntryBytes, settings.maxBytes - ENTRY_OVERHEAD);
      const content = measure(key, given, limit);
      if (content > limit) return undefined;
      bytes = content + ENTRY_OVERHEAD;
    }
    let entry = settings.clone ? cloneEntry(given) : given;
    if (settings.measured && typeof entry.value === 'string') {
      entry = createEntry(detach(entry.value), entry.expires, keptUntil(entry), entry.extras);
    }
    if (settings.freeze) {
      freeze(entry.value);
      freeze(entry.extras?.metadata);
    }
    if (settings.maxTtl !== Infinity) entry = capped(entry, Date.now() + settings.maxTtl);
    return { entry, bytes };
  }

  put(key: string, { entry, bytes }: Packed): void {
    if (this.#deletions.active) this.#deletions.spare(key);
    this.#policy.set(this.settings.measured ? detach(key) : key, entry, bytes);
    const until = keptUntil(entry);
    if (until !== Infinity) {
      this.#earliest = Math.min(this.#earliest, until);
      this.#earliestSeen = Math.min(this.#earliestSeen, until);
      this.#sweeper.start();
    }
    if (this.#evicted.length > 0) this.#reportEvicted();
  }

  /** Packs and puts. An entry that is too large returns false, and still displaces the old one. */
  set(key: string, entry: Entry): boolean {
    const packed = this.pack(key, entry);
    if (packed === undefined) this.delete(key);
    else this.put(key, packed);
    return packed !== undefined;
  }

  delete(key: string): void {
    if (this.#deletions.active) this.#deletions.free(key);
    this.#policy.delete(key);
  }

  /** Takes the same time at any size, because it leaves the entries to the garbage collector. */
  clear(): void {
    this.#policy = this.#createPolicy();
    this.#sweep = undefined;
    this.#earliest = Infinity;
    this.#sweeper.stop();
  }

  deleteMatching(pattern: KeyPattern, removed: (keys: string[]) => void): Promise<void> {
    return this.#deletions.add(pattern, removed);
  }

  /** The live keys that match, a slice at a time. */
  *keySlices(pattern: KeyPattern): Generator<string[]> {
    const scan = new Scan(this.#policy.segments);
    for (let more = true; more; ) {
      const now = Date.now();
      const keys: string[] = [];
      more = scan.step(SLICE, (key) => {
        if (matches(pattern, key) && this.peek(key, now) !== undefined) keys.push(key);
      });
      yield keys;
    }
  }

  /** `keySlices`, with an iteration of the event loop between slices. */
  async *keys(pattern: KeyPattern): AsyncGenerator<string[]> {
    const pause = this.size > SLICE;
    for (const keys of this.keySlices(pattern)) {
      yield keys;
      if (pause) await nextIteration();
    }
  }

  sweep(): 'more' | 'later' | 'done' {
    const now = Date.now();
    if (this.#sweep === undefined && now >= this.#earliest) {
      this.#sweep = new Scan(this.#policy.segments);
      this.#earliestSeen = Infinity;
    }
    const sweep = this.#sweep;
    if (sweep !== undefined) {
      if (sweep.step(SLICE, (key, entry) => this.#sweepOne(key, entry, now))) return 'more';
      // Unless a watcher cleared the store or swept it during the slice.
      if (this.#sweep === sweep) {
        this.#sweep = undefined;
        this.#earliest = this.#earliestSeen;
      }
    }
    return this.#earliest === Infinity ? 'done' : 'later';
  }

  /** A whole sweep without a pause. It costs nothing while no entry can have expired. */
  dropExpired(): void {
    // A watcher that asks for the size must not start a sweep inside this one.
    if (this.#dropping || Date.now() < this.#earliest) return;
    this.#dropping = true;
    this.#sweep = undefined;
    while (this.sweep() === 'more');
    this.#dropping = false;
  }

  watch(watcher: Watcher): void {
    this.#watchers = [...this.#watchers, watcher];
    if (this.#earliest !== Infinity) this.#sweeper.start();
  }

  /** With no watcher left the sweeper stops, until the next write or watcher. */
  unwatch(watcher: Watcher | undefined): void {
    this.#watchers = this.#watchers.filter((each) => each !== watcher);
    if (this.#watchers.length === 0) this.#sweeper.stop();
  }

  #createPolicy(): EvictionPolicy {
    const Chosen = this.settings.policy === 'lru' ? LruPolicy : TinyLfuPolicy;
    return new Chosen(this.settings, (key, entry) => {
      if (this.#deletions.active && this.#deletions.claim(key, entry)) return;
      if (this.#watchers.length > 0) this.#evicted.push([key, entry]);
    });
  }

  #sweepOne(key: string, entry: Entry, now: number): void {
    const until = keptUntil(entry);
    if (now < until) this.#earliestSeen = Math.min(this.#earliestSeen, until);
    else if (this.#policy.peek(key) === entry) this.#expire(key, entry);
  }

  #expire(key: string, entry: Entry): void {
    this.#policy.delete(key);
    for (const watcher of this.#watchers) watcher.onDrop(key, entry, 'expire');
  }

  #reportEvicted(): void {
    const evicted = this.#evicted;
    this.#evicted = [];
    for (const [key, entry] of evicted) {
      const until = keptUntil(entry);
      const reason = until === Infinity || Date.now() < until ? 'evict' : 'expire';
      for (const watcher of this.#watchers) watcher.onDrop(key, entry, reason);
    }
  }
}

function cloneEntry(entry: Entry): Entry {
  const { value, expires, extras } = entry;
  const copied = extras?.metadata ? { ...extras, metadata: clone(extras.metadata) } : extras;
  return createEntry(clone(value), expires, keptUntil(entry), copied);
}
