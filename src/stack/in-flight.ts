import { PassingMap } from '../support/passing-map.js';
import { covers, type KeySelector } from '../tier/pattern.js';

/**
 * Why work in flight may no longer store its result. `outdated`: something newer has been written.
 * `suspect`: another process wrote, but its message may have been late, so a lease can still tell who
 * came first.
 */
export type Loss = 'outdated' | 'suspect';

/** A read or a load of a key. Any write of the key supersedes it, and sets `lost`. */
interface KeyWork {
  readonly key: string;
  lost: Loss | undefined;
}

/** Tells plain reads whether their key was written while they ran. Reads that overlap share one. */
export interface ReadGuard extends KeyWork {
  readers: number;
}

/** The one lookup, load or refresh of a key that later callers of `wrap` may join. */
export interface SharedLoad extends KeyWork {
  /** True once it has read its tags' tokens and goes to the origin. */
  readonly loading: boolean;
  /** True if it is to replace the value, however fresh that is. */
  readonly forced: boolean;
  dependsOn(tags: ReadonlySet<string>): boolean;
  /** `byTag` says that one of its tags was invalidated, and not its key written. */
  supersede(loss: Loss, byTag: boolean): void;
}

/**
 * Who may store what. It guards against this interleaving: a read or load fetches the old
 * value, a delete runs from start to end, and then the old value is stored.
 *
 * It holds one record per key that has a call in flight, and nothing else.
 */
export class InFlightTable<Flight extends SharedLoad = SharedLoad> {
  readonly #reads = new PassingMap<string, ReadGuard>();
  readonly #flights = new PassingMap<string, Flight>();

  /** Pair every call with `endRead`. */
  guardRead(key: string): ReadGuard {
    let guard = this.#reads.get(key);
    if (guard === undefined) {
      guard = { key, lost: undefined, readers: 0 };
      this.#reads.set(key, guard);
    }
    guard.readers++;
    return guard;
  }

  endRead(guard: ReadGuard): void {
    if (--guard.readers === 0 && guard.lost === undefined) this.#reads.delete(guard.key);
  }

  flightOf(key: string): Flight | undefined {
    return this.#flights.get(key);
  }

  flights(): Flight[] {
    return this.#flights.values();
  }

  /** The key must have no flight. */
  register(flight: Flight): void {
    flight.lost = undefined;
    this.#flights.set(flight.key, flight);
  }

  unregister(flight: Flight): void {
    if (this.#flights.get(flight.key) === flight) this.#flights.delete(flight.key);
  }

  supersede(key: string, loss: Loss): void {
    this.supersedeReads(key, loss);
    const flight = this.#flights.get(key);
    if (flight !== undefined) this.#supersedeFlight(flight, loss, false);
  }

  supersedeReads(key: string, loss: Loss): void {
    const guard = this.#reads.get(key);
    if (guard === undefined) return;
    guard.lost = loss;
    this.#reads.delete(key);
  }

  supersedeWithin(selector: KeySelector, loss: Loss): void {
    for (const key of [...this.#reads.keys(), ...this.#flights.keys()]) {
      if (covers(selector, key)) this.supersede(key, loss);
    }
  }

  supersedeTagged(tags: ReadonlySet<string>, loss: Loss): void {
    for (const flight of this.#flights.values()) {
      // A tag's invalidation leaves leases in place, so a running load must give up its own.
      if (flight.dependsOn(tags))
        this.#supersedeFlight(flight, flight.loading ? 'outdated' : loss, true);
    }
  }

  #supersedeFlight(flight: Flight, loss: Loss, byTag: boolean): void {
    this.#flights.delete(flight.key);
    flight.supersede(loss, byTag);
  }
}
