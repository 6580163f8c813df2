import { TierError } from '../../support/errors.js';
import type { Deadline } from '../../tier/tier.js';
import type { Session } from './connection/session.js';

/** The share of the time left that a batch may use. The rest covers early timers. */
const MARGIN = 0.9;
/** How fast two clocks may drift apart, in ms per ms. */
const DRIFT = 0.000_05;
/** For how long, in ms, the time that one batch took to arrive says something about the next. */
const TRANSIT_LIFE = 2000;
/** An older reading is not trusted, since the server's clock may have been set back. */
const READING_LIFE = 60_000;
/** How much worse a guess counts for each ms of its age, so that a newer one soon takes its place. */
const GUESS_DECAY = 0.01;
const MAX_SENDS = 4;
export const NEVER = `${Number.MAX_SAFE_INTEGER}`;

/** A script's reply: the server's time, or 0, and then 0 if it came too late and did nothing. */
export type FencedReply = [time: number, status: unknown, ...answers: unknown[]];

/**
 * Keeps a write that the cache has given up on from landing later, wherever its bytes were held up.
 * The script is told the time, on its server's clock, after which to do nothing.
 *
 * We learn that clock from replies. A reply is read after the server made it, so we can only
 * underestimate the clock, and err towards a refusal. A refused batch is sent again, with time enough
 * for the delay that it met, if the cache still waits for it.
 */
export class Fence {
  /** The server's clock less our `performance.now()`, at least. */
  #offset: number | undefined;
  #readAt = 0;
  /** The best guess at that offset from one recent reply, how wrong it can be, and when it was made. */
  #guess = { offset: 0, error: Infinity, at: 0 };
  /** How long the last batch took to reach the server, in ms. */
  #transit = 0;

  /** Whether the server's clock is known. */
  get isSet(): boolean {
    return this.#offset !== undefined && performance.now() - this.#readAt < READING_LIFE;
  }

  /** What the server's clock shows at our time `now`, if that is known to within `tolerance` ms. */
  serverTimeAt(now: number, tolerance: number): number | undefined {
    const { offset, error, at } = this.#guess;
    return now - at < READING_LIFE && error <= tolerance ? now + offset : undefined;
  }

  /** The limit for a batch that is sent now, and only once. Undefined if `send` has to be used. */
  limitFor(deadline: Deadline): string | undefined {
    return this.isSet ? this.#limitAt(performance.now(), deadline) : undefined;
  }

  /** Runs a script that nothing stops, and learns the server's clock from its reply. */
  async set(send: (notAfter: string) => Promise<unknown>): Promise<FencedReply> {
    const sentAt = performance.now();
    const reply = (await send(NEVER)) as FencedReply;
    this.#learn(reply[0], sentAt);
    return reply;
  }

  async send(
    deadline: Deadline,
    send: (notAfter: string) => Promise<unknown>,
  ): Promise<FencedReply> {
    for (let sends = 0; sends < MAX_SENDS; sends++) {
      const sentAt = performance.now();
      const notAfter = this.#limitAt(sentAt, deadline);
      if (notAfter === undefined) break;
      const reply = (await send(notAfter)) as FencedReply;
      const transit = this.#learn(reply[0], sentAt);
      this.#transit = deadline.left() > 0 ? transit : 0;
      if (reply[1] !== 0) return reply;
    }
    throw new TierError('TIER_TIMEOUT', 'A write reached Redis too late, and was not applied.');
  }

  /** Undefined if the cache has given up. */
  #limitAt(now: number, deadline: Deadline): string | undefined {
    if (now - this.#readAt < TRANSIT_LIFE) deadline.extend(2 * this.#transit);
    const left = deadline.left();
    if (left <= 0) return undefined;
    // A server that cannot tell its time takes no writes either.
    const notAfter = now + (this.#offsetAt(now) ?? Infinity) + left * MARGIN;
    return notAfter < Infinity ? `${Math.floor(notAfter)}` : NEVER;
  }

  #offsetAt(now: number): number | undefined {
    return this.#offset === undefined ? undefined : this.#offset - (now - this.#readAt) * DRIFT;
  }

  /** Returns how long the request took to arrive. */
  #learn(time: number, sentAt: number): number {
    if (time === 0) return 0;
    const now = performance.now();
    const known = this.#offsetAt(now) ?? -Infinity;
    // A reply that was held up says less than an earlier one, unless the server's clock went back.
    const offset = known > time + 1 - sentAt ? time - now : Math.max(known, time - now);
    this.#offset = offset;
    this.#readAt = now;
    // A slow round trip, as of a large value, says little, so it does not replace a good guess.
    const error = (now - sentAt) / 2;
    if (error <= this.#guess.error + (now - this.#guess.at) * GUESS_DECAY) {
      this.#guess = { offset: time - now + error, error, at: now };
    }
    // What seems to be more than the round trip is a clock that went forward.
    return Math.min(time - sentAt - offset, now - sentAt);
  }
}

/** By the server's address. */
const fences = new WeakMap<Session, Map<string, Fence>>();

/** The fence of the server that holds `slot`. */
export function fenceOf(session: Session, slot: number): Fence {
  const address = session.route.addressOf(slot);
  let byAddress = fences.get(session);
  if (byAddress === undefined) {
    byAddress = new Map();
    fences.set(session, byAddress);
  }
  let fence = byAddress.get(address);
  if (fence === undefined) {
    fence = new Fence();
    byAddress.set(address, fence);
  }
  return fence;
}
