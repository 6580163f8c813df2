import type { ConcurrencySettings } from '../policy/policy.js';
import type { LoadNode } from './nesting.js';

/** One loader may have this many inner loads waiting, or as many as `queue` if that is more. */
const MIN_INNER_QUEUE = 1000;

/** A load's request for one of the limit's places. */
export class Admission {
  readonly node: LoadNode;
  /** Those who share the place that it got: a load, the inner load that it lent it to, and so on. */
  place: Admission[] | undefined;
  /** The inner loads that wait for this one's place. */
  readonly borrowers = new Set<Admission>();
  /** The outer loads whose places this one waits for. */
  readonly lenders = new Set<Admission>();
  onAdmitted: (() => void) | undefined;

  constructor(node: LoadNode) {
    this.node = node;
  }
}

/**
 * Lets `limit` loads run at once. A load lends its place to the inner loads that it waits for, one
 * at a time. Otherwise `limit` outer loads would hold every place, and wait for inner ones that can
 * get none.
 */
export class ConcurrencyLimit {
  readonly #settings: ConcurrencySettings;
  readonly #admitted = new Map<LoadNode, Admission>();
  /** In order of arrival. */
  readonly #waiting = new Set<Admission>();
  /** Those of them that no admitted load waits for. Only they count against `queue`. */
  readonly #outermost = new Set<Admission>();
  #placesTaken = 0;

  constructor(settings: ConcurrencySettings) {
    this.#settings = settings;
  }

  get idle(): boolean {
    return this.#placesTaken === 0;
  }

  /** An admission that has a place or waits for one, or undefined if the queue is full. */
  request(node: LoadNode): Admission | undefined {
    const { limit, queue } = this.#settings;
    const admission = new Admission(node);
    this.#borrow(admission);
    if (admission.place === undefined && this.#placesTaken < limit) {
      this.#placesTaken++;
      this.#admit(admission, []);
    }
    if (admission.place !== undefined) return admission;

    const [parent] = admission.lenders;
    const full = parent
      ? parent.borrowers.size > Math.max(queue, MIN_INNER_QUEUE)
      : this.#outermost.size >= queue;
    if (full) {
      this.#stopWaiting(admission);
      return undefined;
    }
    this.#waiting.add(admission);
    if (parent === undefined) this.#outermost.add(admission);
    node.onNewAncestor = () => this.#borrow(admission);
    return admission;
  }

  /** Gives up the admission's place, or its wait. A second call does nothing. */
  release(admission: Admission): void {
    const { place } = admission;
    if (place === undefined) {
      this.#stopWaiting(admission);
      return;
    }
    if (!place.includes(admission)) return;
    place.splice(place.indexOf(admission), 1);
    this.#admitted.delete(admission.node);
    for (const borrower of admission.borrowers) {
      borrower.lenders.delete(admission);
      if (borrower.lenders.size === 0) this.#outermost.add(borrower);
    }
    // An inner load that outlives its parent keeps the place taken.
    const [next] = place.at(-1)?.borrowers ?? this.#waiting;
    if (next !== undefined) this.#admit(next, place);
    else if (place.length === 0) this.#placesTaken--;
  }

  /** Takes the place of a load that waits for this one, or else lines up for each such place. */
  #borrow(admission: Admission): void {
    for (const ancestor of admission.node.ancestors()) {
      const lender = this.#admitted.get(ancestor);
      if (lender === undefined) continue;
      if (lender.place?.at(-1) === lender) {
        this.#admit(admission, lender.place);
        return;
      }
      lender.borrowers.add(admission);
      admission.lenders.add(lender);
      this.#outermost.delete(admission);
    }
  }

  #admit(admission: Admission, place: Admission[]): void {
    this.#stopWaiting(admission);
    place.push(admission);
    admission.place = place;
    this.#admitted.set(admission.node, admission);
    admission.onAdmitted?.();
  }

  #stopWaiting(admission: Admission): void {
    admission.node.onNewAncestor = undefined;
    this.#waiting.delete(admission);
    this.#outermost.delete(admission);
    for (const lender of admission.lenders) lender.borrowers.delete(admission);
    admission.lenders.clear();
  }
}
