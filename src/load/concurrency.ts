import type { ConcurrencySettings } from '../policy/guard-settings.js';
import type { LoadNode } from './nesting.js';

/** One loader may have this many inner loads waiting, or as many as `queue` if that is more. */
const MIN_INNER_QUEUE = 1000;

/** A load's request for one of the limit's places. */
export class Ticket {
  readonly node: LoadNode;
  /** Those who share the place that it got: a load, the inner load that it lent it to, and so on. */
  place: Ticket[] | undefined;
  /** The inner loads that wait for this one's place. */
  readonly borrowers = new Set<Ticket>();
  /** The outer loads whose places this one waits for. */
  readonly lenders = new Set<Ticket>();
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
  readonly #admitted = new Map<LoadNode, Ticket>();
  /** In order of arrival. */
  readonly #waiting = new Set<Ticket>();
  /** Those of them that no admitted load waits for. Only they count against `queue`. */
  readonly #outermost = new Set<Ticket>();
  #placesTaken = 0;

  constructor(settings: ConcurrencySettings) {
    this.#settings = settings;
  }

  get idle(): boolean {
    return this.#placesTaken === 0;
  }

  /** A ticket that has a place or waits for one, or undefined if the queue is full. */
  request(node: LoadNode): Ticket | undefined {
    const { limit, queue } = this.#settings;
    const ticket = new Ticket(node);
    this.#borrow(ticket);
    if (ticket.place === undefined && this.#placesTaken < limit) {
      this.#placesTaken++;
      this.#admit(ticket, []);
    }
    if (ticket.place !== undefined) return ticket;

    const [parent] = ticket.lenders;
    const full = parent
      ? parent.borrowers.size > Math.max(queue, MIN_INNER_QUEUE)
      : this.#outermost.size >= queue;
    if (full) {
      this.#stopWaiting(ticket);
      return undefined;
    }
    this.#waiting.add(ticket);
    if (parent === undefined) this.#outermost.add(ticket);
    node.onNewAncestor = () => this.#borrow(ticket);
    return ticket;
  }

  /** Gives up the ticket's place, or its wait. A second call does nothing. */
  release(ticket: Ticket): void {
    const { place } = ticket;
    if (place === undefined) {
      this.#stopWaiting(ticket);
      return;
    }
    if (!place.includes(ticket)) return;
    place.splice(place.indexOf(ticket), 1);
    this.#admitted.delete(ticket.node);
    for (const borrower of ticket.borrowers) {
      borrower.lenders.delete(ticket);
      if (borrower.lenders.size === 0) this.#outermost.add(borrower);
    }
    // An inner load that outlives its parent keeps the place taken.
    const [next] = place.at(-1)?.borrowers ?? this.#waiting;
    if (next !== undefined) this.#admit(next, place);
    else if (place.length === 0) this.#placesTaken--;
  }

  /** Takes the place of a load that waits for this one, or else lines up for each such place. */
  #borrow(ticket: Ticket): void {
    for (const ancestor of ticket.node.ancestors()) {
      const lender = this.#admitted.get(ancestor);
      if (lender === undefined) continue;
      if (lender.place?.at(-1) === lender) {
        this.#admit(ticket, lender.place);
        return;
      }
      lender.borrowers.add(ticket);
      ticket.lenders.add(lender);
      this.#outermost.delete(ticket);
    }
  }

  #admit(ticket: Ticket, place: Ticket[]): void {
    this.#stopWaiting(ticket);
    place.push(ticket);
    ticket.place = place;
    this.#admitted.set(ticket.node, ticket);
    ticket.onAdmitted?.();
  }

  #stopWaiting(ticket: Ticket): void {
    ticket.node.onNewAncestor = undefined;
    this.#waiting.delete(ticket);
    this.#outermost.delete(ticket);
    for (const lender of ticket.lenders) lender.borrowers.delete(ticket);
    ticket.lenders.clear();
  }
}
