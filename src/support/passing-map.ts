/** How many deletes to allow before moving, besides four per entry, which keeps the move O(1) each. */
const DELETES_PER_MOVE = 64;

/**
 * A Map for entries that come and go within milliseconds.
 *
 * When V8 rebuilds a Map's table, the old table keeps its entries and points to the new one. Once one
 * table is in the old generation, that chain carries everything that passes through the Map there
 * too. Moving to a new Map now and then breaks the chain, and most entries die young.
 */
export class PassingMap<K, V> {
  #map = new Map<K, V>();
  #deletes = 0;

  get size(): number {
    return this.#map.size;
  }

  get(key: K): V | undefined {
    return this.#map.size === 0 ? undefined : this.#map.get(key);
  }

  has(key: K): boolean {
    return this.#map.size > 0 && this.#map.has(key);
  }

  set(key: K, value: V): void {
    this.#map.set(key, value);
  }

  delete(key: K): boolean {
    const map = this.#map;
    if (map.size === 0 || !map.delete(key)) return false;
    if (++this.#deletes > DELETES_PER_MOVE + 4 * map.size) {
      this.#deletes = 0;
      this.#map = new Map(map);
    }
    return true;
  }

  /** A copy, so the caller may delete as it goes. */
  keys(): K[] {
    return [...this.#map.keys()];
  }

  values(): V[] {
    return [...this.#map.values()];
  }
}
