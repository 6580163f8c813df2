import { TierError } from '../../support/errors.js';
import { startTimer } from '../../support/timers.js';
import type { Session } from './connection/session.js';

/** The share of the time left that a batch may use. The rest covers clock drift and early timers. */
const MARGIN = 0.9;
/** An older reading of a server's clock is not trusted. */
const READING_LIFE = 60_000;
const MAX_SENDS = 4;

/** What a server's clock showed, and our `performance.now()` when the reply was read. */
interface Reading {
  readonly theirs: number;
  readonly ours: number;
}

/** Tells how much longer the cache is sure to wait for a call that it made just now. */
export class Patience {
  readonly #end: number;
  readonly #slice: number;
  readonly #timer: NodeJS.Timeout | undefined;
  #slicesGone = 0;

  constructor(timeout: number) {
    this.#end = performance.now() + timeout;
    this.#slice = Math.floor(timeout / 4);
    if (timeout === Infinity) return;
    this.#timer = startTimer(() => {
      if (++this.#slicesGone < 2) this.#timer?.refresh();
    }, this.#slice).unref();
  }

  /**
   * The cache counts its timeout in four slices, and a stall of the event loop uses up only one (see
   * `startDeadline`). It is at most one slice ahead of us, so until our second it has a whole one left.
   */
  left(): number {
    return Math.max(this.#end - performance.now(), this.#slicesGone < 2 ? this.#slice : 0);
  }

  stop(): void {
    clearTimeout(this.#timer);
  }
}

const readings = new WeakMap<Session, Map<string, Reading>>();

/**
 * Runs a script that does nothing once Redis's clock has passed the time that `send` is given, so
 * that a write which the cache gave up on cannot land later, wherever its bytes were held up.
 *
 * A reading is taken when the reply arrives, which is after the server made it. So we can only
 * underestimate the server's clock, and err towards a refusal. That brings a fresh reading, and the
 * batch is sent again if the cache still waits for it.
 */
export async function sendFenced(
  session: Session,
  slot: number,
  patience: Patience,
  send: (notAfter: string) => Promise<unknown>,
): Promise<unknown[]> {
  const clocks = readings.get(session) ?? new Map<string, Reading>();
  readings.set(session, clocks);
  for (let sends = 0; sends < MAX_SENDS; sends++) {
    const left = patience.left();
    if (left <= 0) break;
    const reading = clocks.get(session.route.addressOf(slot));
    const reply = (await send(notAfter(reading, left))) as [number, ...unknown[]];
    clocks.set(session.route.addressOf(slot), { theirs: reply[0], ours: performance.now() });
    if (reply[1] !== 0) return reply;
  }
  throw new TierError('TIER_TIMEOUT', 'A write reached Redis too late, and was not applied.');
}

function notAfter(reading: Reading | undefined, left: number): string {
  if (left === Infinity) return '';
  const age = performance.now() - (reading?.ours ?? 0);
  if (!reading || age > READING_LIFE) return '0';
  return `${Math.floor(reading.theirs + age + left * MARGIN)}`;
}
