import { PassingMap } from '../support/passing-map.js';
import { covers, type Extent } from './pattern.js';

/**
 * Why a claim was lost. `outdated`: something newer has been written. `suspect`: another process
 * wrote, but its message may have been late, so a lease can still tell who came first.
 */
export type Loss = 'outdated' | 'suspect';

/** The right to store what is being read or loaded for a key. Any write of the key takes it away. */
export interface Claim {
  readonly key: string;
  lost: Loss | undefined;
}

/** The claim of a plain read. Reads that overlap share one. */
export interface Mark extends Claim {
  readers: number;
}

/** The claim of the one load, refresh or lookup that later callers of `wrap` may join. */
export interface Owner extends Claim {
  /** True once it has read its tags' tokens and goes to the origin. */
  readonly loading: boolean;
  dependsOn(tags: ReadonlySet<string>): boolean;
  oust(loss: Loss): void;
}

/**
 * Who may store what (G1, G3). It guards against this interleaving: a read or load fetches the old
 * value, a delete runs from start to end, and then the old value is stored.
 *
 * It holds one record per key that has a call in flight, and nothing else.
 */
export class Claims<Flight extends Owner = Owner> {
  readonly #marks = new PassingMap<string, Mark>();
  readonly #flights = new PassingMap<string, Flight>();

  /** Pair every call with `unmark`. */
  mark(key: string): Mark {
    let mark = this.#marks.get(key);
    if (mark === undefined) {
      mark = { key, lost: undefined, readers: 0 };
      this.#marks.set(key, mark);
    }
    mark.readers++;
    return mark;
  }

  unmark(mark: Mark): void {
    if (--mark.readers === 0 && mark.lost === undefined) this.#marks.delete(mark.key);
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

  oust(key: string, loss: Loss): void {
    this.oustReads(key, loss);
    const flight = this.#flights.get(key);
    if (flight !== undefined) this.#oustFlight(flight, loss);
  }

  oustReads(key: string, loss: Loss): void {
    const mark = this.#marks.get(key);
    if (mark === undefined) return;
    mark.lost = loss;
    this.#marks.delete(key);
  }

  oustWithin(extent: Extent, loss: Loss): void {
    for (const key of [...this.#marks.keys(), ...this.#flights.keys()]) {
      if (covers(extent, key)) this.oust(key, loss);
    }
  }

  oustTagged(tags: ReadonlySet<string>, loss: Loss): void {
    for (const flight of this.#flights.values()) {
      // A tag's invalidation leaves leases in place, so a running load must give up its own.
      if (flight.dependsOn(tags)) this.#oustFlight(flight, flight.loading ? 'outdated' : loss);
    }
  }

  #oustFlight(flight: Flight, loss: Loss): void {
    this.#flights.delete(flight.key);
    flight.oust(loss);
  }
}
