/** A binary heap of numbers, largest first. */
class Heap {
  readonly #items: number[] = [];

  push(value: number): void {
    const items = this.#items;
    let at = items.length;
    for (let parent = (at - 1) >> 1; (items[parent] ?? Infinity) < value; parent = (at - 1) >> 1) {
      items[at] = items[parent] as number;
      at = parent;
    }
    items[at] = value;
  }

  pop(): number | undefined {
    const items = this.#items;
    const [top] = items;
    const last = items.pop();
    if (last === undefined || items.length === 0) return top;
    const item = (index: number) => items[index] ?? -Infinity;
    for (let at = 0; ; ) {
      const child = 2 * at + (item(2 * at + 2) > item(2 * at + 1) ? 2 : 1);
      items[at] = Math.max(item(child), last);
      if (item(child) <= last) return top;
      at = child;
    }
  }
}

/**
 * The hits of a cache that knows the future (Belady's rule): when it is over its size it drops the
 * entry that is needed last, which may be the new one. No policy can have more.
 */
export function optimalHits(keys: readonly string[], size: number): number {
  const nextUse = new Int32Array(keys.length);
  const seenAt = new Map<string, number>();
  for (let at = keys.length - 1; at >= 0; at--) {
    const key = keys[at] as string;
    nextUse[at] = seenAt.get(key) ?? -1;
    seenAt.set(key, at);
  }

  // An entry is known by the position of its next use. Past positions stay at the heap's bottom.
  const kept = new Set<number>();
  const furthest = new Heap();
  let hits = 0;
  for (const [at, next] of nextUse.entries()) {
    if (kept.delete(at)) hits++;
    if (next === -1) continue;
    kept.add(next);
    furthest.push(next);
    if (kept.size > size) kept.delete(furthest.pop() as number);
  }
  return hits;
}
