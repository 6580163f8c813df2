import { LRUCache } from 'lru-cache';
import type { TagStamp } from '../tier/entry.js';

const RECENT_TAGS = 100_000;

/**
 * The tags' tokens as this process last saw them.
 *
 * It keeps the most recently used. Unless a limit is given, it also keeps any other for as long as an
 * entry in memory carries it: entries share the table's own stamp objects, which it then holds weakly.
 */
export class TokenTable {
  readonly #recent: LRUCache<string, TagStamp>;
  readonly #older = new Map<string, WeakRef<TagStamp>>();
  #collected: FinalizationRegistry<string> | undefined;

  constructor(limit: number | undefined) {
    // Not every runtime has weak references.
    const keepsOlder = limit === undefined && typeof WeakRef === 'function';
    // Bounded by size rather than by `max`, which would allocate all its room up front.
    this.#recent = new LRUCache({
      maxSize: limit ?? RECENT_TAGS,
      sizeCalculation: () => 1,
      dispose: (stamp, _tag, reason) => {
        if (keepsOlder && reason === 'evict') this.#holdWeakly(stamp);
      },
    });
  }

  get(tag: string): TagStamp | undefined {
    return this.#recent.get(tag) ?? this.#older.get(tag)?.deref();
  }

  /** Returns the stamp for an entry to carry. */
  set(tag: string, token: string): TagStamp {
    const known = this.get(tag);
    const stamp: TagStamp = known?.[1] === token ? known : [tag, token];
    if (stamp !== known) this.#older.delete(tag);
    this.#recent.set(tag, stamp);
    return stamp;
  }

  delete(tag: string): void {
    this.#recent.delete(tag);
    this.#older.delete(tag);
  }

  clear(): void {
    this.#recent.clear();
    this.#older.clear();
  }

  #holdWeakly(stamp: TagStamp): void {
    const [tag] = stamp;
    if (this.#older.has(tag) && this.#older.get(tag)?.deref() === stamp) return;
    this.#older.set(tag, new WeakRef(stamp));
    this.#collected ??= new FinalizationRegistry((gone) => {
      if (this.#older.get(gone)?.deref() === undefined) this.#older.delete(gone);
    });
    this.#collected.register(stamp, tag);
  }
}
