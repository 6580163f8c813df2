import { ignore, TierError } from '../support/errors.js';
import { inBackground, startIdleInterval } from '../support/timers.js';
import type { BusListener } from '../tier/bus.js';

const TICK = 250;
const PING_INTERVAL = 1000;

/** The connection under a subscriber. It reports back through `up`, `down` and `message`. */
export interface SubscriberTransport {
  /** Makes an attempt to subscribe, if one is due. */
  connect(): void;
  /** Resolves when the server has answered. If it does not, the transport reports `down`. */
  ping(): Promise<unknown>;
  close(): void;
}

/**
 * What the subscriptions of all buses share: any number of listeners on one connection, a
 * heartbeat while it is up, and retries while it is down.
 */
export class Subscriber {
  /** Why the subscription is down, if it is known to be. */
  failure: Error | undefined;
  readonly #transport: SubscriberTransport;
  /** Wrapped, so that the same listener can subscribe twice. */
  readonly #members = new Set<{ readonly listener: BusListener }>();
  #timer: NodeJS.Timeout | undefined;
  /** While it is up: all that was published before this time has arrived. */
  #aliveAsOf: number | undefined;
  #pingedAt = 0;
  #ticksSincePing = 0;

  constructor(transport: SubscriberTransport) {
    this.#transport = transport;
  }

  get isIdle(): boolean {
    return this.#members.size === 0;
  }

  add(listener: BusListener): () => void {
    const member = { listener };
    this.#members.add(member);
    this.#timer ??= startIdleInterval(() => this.#tick(), TICK);
    if (this.#aliveAsOf !== undefined) {
      listener.up();
      listener.alive?.(this.#aliveAsOf);
    } else {
      if (this.failure) listener.down(this.failure);
      inBackground(() => this.#transport.connect());
    }
    return () => {
      if (this.#members.delete(member) && this.isIdle) this.close();
    };
  }

  /** Drops the listeners, and tells them `reason` if there is one. */
  close(reason?: Error): void {
    const members = [...this.#members];
    this.#members.clear();
    clearInterval(this.#timer);
    this.#transport.close();
    this.#timer = this.#aliveAsOf = this.failure = undefined;
    if (reason) for (const { listener } of members) listener.down(reason);
  }

  message(text: string): void {
    for (const { listener } of this.#members) listener.message(text);
  }

  /** `askedAt` is when the request to subscribe was sent. */
  up(askedAt: number): void {
    this.failure = undefined;
    this.#aliveAsOf = this.#pingedAt = askedAt;
    for (const { listener } of [...this.#members]) listener.up();
    this.#alive(askedAt);
  }

  down(error: Error): void {
    // Retries are not reported, unless one turns up a cause that needs a person.
    const isNews = !this.failure || (isForbidden(error) && !isForbidden(this.failure));
    this.#aliveAsOf = undefined;
    this.failure = error;
    if (isNews) for (const { listener } of this.#members) listener.down(error);
  }

  #alive(asOf: number): void {
    if (this.#aliveAsOf === undefined) return;
    this.#aliveAsOf = asOf;
    for (const { listener } of this.#members) listener.alive?.(asOf);
  }

  #tick(): void {
    if (this.#aliveAsOf === undefined) {
      this.#transport.connect();
      return;
    }
    // The clock has a process that was frozen ping at once. The ticks cover a clock that is set back.
    const now = Date.now();
    if (++this.#ticksSincePing * TICK < PING_INTERVAL && now - this.#pingedAt < PING_INTERVAL)
      return;
    this.#ticksSincePing = 0;
    this.#pingedAt = now;
    // An answer may have waited in the socket through a freeze, so it vouches only for this moment.
    this.#transport.ping().then(() => this.#alive(now), ignore);
  }
}

function isForbidden(error: Error): boolean {
  return error instanceof TierError && error.code === 'TIER_FORBIDDEN';
}
