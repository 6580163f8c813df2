/** One listener per signal, however many wait on it: past ten, Node prints a warning. */
export class AbortWatch<Item> {
  readonly #onAbort: (item: Item, reason: unknown) => void;
  readonly #watched = new WeakMap<AbortSignal, { items: Set<Item>; listener: () => void }>();

  constructor(onAbort: (item: Item, reason: unknown) => void) {
    this.#onAbort = onAbort;
  }

  add(signal: AbortSignal, item: Item): void {
    const known = this.#watched.get(signal);
    if (known !== undefined) {
      known.items.add(item);
      return;
    }
    const items = new Set([item]);
    const listener = (): void => {
      for (const each of items) this.#onAbort(each, signal.reason);
    };
    this.#watched.set(signal, { items, listener });
    signal.addEventListener('abort', listener);
  }

  delete(signal: AbortSignal, item: Item): void {
    const known = this.#watched.get(signal);
    if (known === undefined || !known.items.delete(item) || known.items.size > 0) return;
    this.#watched.delete(signal);
    signal.removeEventListener('abort', known.listener);
  }
}
