import type { Stack } from '../stack/stack.js';
import { keptUntil } from '../tier/entry.js';
import type { MissReason } from './reasons.js';
import type { LoadObserver, Request } from './request.js';
import type { Found } from './search.js';
import { loadTimeout, Waiter } from './waiter.js';

export interface WaiterParts {
  readonly observer: LoadObserver;
  readonly stack: Pick<Stack, 'copy'>;
}

/**
 * The callers who wait for one key. Each caller's own options decide whether it takes a stale value,
 * and how long it waits.
 */
export abstract class Waiters {
  readonly key: string;
  /** The entry that a load would replace. Callers may take it as a stale value. */
  previous: Found | undefined;
  missReason: MissReason = 'absent';
  /** The loader's result, while it is being stored. */
  protected result: { readonly value: unknown } | undefined;
  readonly #parts: WaiterParts;
  /** Nearly always there is one caller, who then needs no Set. */
  #first: Waiter | undefined;
  #others: Set<Waiter> | undefined;

  constructor(key: string, parts: WaiterParts) {
    this.key = key;
    this.#parts = parts;
  }

  /** True while no caller waits. */
  get background(): boolean {
    return this.#first === undefined && !this.#others?.size;
  }

  /** Answers those who accept a stale value in place of a failure. */
  serveStaleIfError(): void {
    for (const waiter of this.all()) this.serveStale(waiter, waiter.request.policy.staleIfError);
  }

  /** Called when a caller has its answer, and the work goes on without it. */
  protected abstract leftEarly(): void;

  /** Returns the waiter, unless it could be answered at once with a stale value. */
  protected add(
    request: Request,
    resolve: (answer: unknown) => void,
    reject: (error: unknown) => void,
  ): Waiter | undefined {
    const waiter = new Waiter(request, resolve, reject);
    const { signal, softTimeout, staleWhileRevalidate } = request.policy;
    if (this.serveStale(waiter, staleWhileRevalidate)) return undefined;
    if (this.background) this.#first = waiter;
    else this.#others = (this.#others ?? new Set()).add(waiter);
    if (signal !== undefined) waiter.listen(signal, () => this.#reject(waiter, signal.reason));
    if (softTimeout !== Infinity) waiter.startSoftTimeout(() => this.#serveImpatient(waiter));
    return waiter;
  }

  protected all(): Waiter[] {
    const first = this.#first === undefined ? [] : [this.#first];
    return this.#others === undefined ? first : [...first, ...this.#others];
  }

  /** Offers the previous entry to each caller who takes a stale value without a failure. */
  protected offerStale(): void {
    for (const waiter of this.all()) {
      const { staleWhileRevalidate } = waiter.request.policy;
      this.serveStale(waiter, waiter.impatient ? Infinity : staleWhileRevalidate);
    }
  }

  /** Starts a caller's own `timeout`, for one that is shorter than the load's. */
  protected startTimeout(waiter: Waiter): void {
    const { timeout, staleIfError } = waiter.request.policy;
    waiter.startTimeout(() => {
      if (this.serveStale(waiter, staleIfError)) return;
      this.#reject(waiter, loadTimeout(this.key, timeout));
    });
  }

  /** Gives every caller the value: the first the very object, and with `clone` the others a copy. */
  protected answerAll(value: unknown, expires: number, found: Found | undefined): void {
    const now = found === undefined ? 0 : Date.now();
    let isFirst = true;
    for (const waiter of this.all()) {
      if (found !== undefined) this.#parts.observer.hit(this.key, found.entry, found.tier, now);
      waiter.answer(isFirst ? value : this.#copyOf(value), expires, found !== undefined);
      isFirst = false;
    }
  }

  protected countMiss(waiter: Waiter): void {
    if (waiter.missed) return;
    waiter.missed = true;
    this.#parts.observer.miss(this.key, this.missReason);
  }

  /** Answers with the previous entry if it expired less than `window` ms ago. */
  protected serveStale(waiter: Waiter, window: number): boolean {
    if (this.previous === undefined || window === 0 || waiter.request.policy.forceRefresh) {
      return false;
    }
    const { entry, tier } = this.previous;
    const now = Date.now();
    if (now >= Math.min(entry.expires + window, keptUntil(entry))) return false;
    this.#remove(waiter);
    if (waiter.missed) this.#parts.observer.fellBack(this.key, entry, tier);
    else this.#parts.observer.hit(this.key, entry, tier, now);
    waiter.answer(this.#copyOf(entry.value), entry.expires, true);
    return true;
  }

  /** If only the store is slow, the caller gets the new value rather than the old. */
  #serveImpatient(waiter: Waiter): void {
    const { previous, result } = this;
    if (result === undefined || previous === undefined || waiter.request.policy.forceRefresh) {
      this.serveStale(waiter, Infinity);
      return;
    }
    this.#remove(waiter);
    waiter.answer(this.#copyOf(result.value), Date.now(), false);
  }

  #reject(waiter: Waiter, error: unknown): void {
    this.#remove(waiter);
    waiter.fail(error);
  }

  #remove(waiter: Waiter): void {
    if (this.#first === waiter) this.#first = undefined;
    else this.#others?.delete(waiter);
    this.leftEarly();
  }

  #copyOf(value: unknown): unknown {
    const { copy } = this.#parts.stack;
    try {
      return copy === undefined ? value : copy(value);
    } catch {
      // The store has refused such a value too, and has said so.
      return value;
    }
  }
}
