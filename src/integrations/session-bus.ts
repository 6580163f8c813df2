import { setMaxListeners } from 'node:events';
import { Subscriber } from '../stores/subscriber.js';
import { ignore, TierError } from '../support/errors.js';
import { inBackground, startTimer, unref } from '../support/timers.js';
import type { Bus, BusListener } from '../tier/bus.js';

const MAX_PENDING = 10_000;
/** How long, in ms, the messages that are on their way may take once the last listener has left. */
const GRACE = 1000;

/** A subscription with no gap in it. */
export interface Session {
  /** Resolves once the server has the message. */
  publish(text: string): Promise<void>;
  /** Resolves once all that was published so far has arrived. Ends the session if it cannot tell. */
  confirm(): Promise<void>;
}

/** What differs from one message broker to another. */
export interface Broker {
  /** What messages call it. */
  readonly name: string;
  readonly lazy: boolean;
  /** Aborting `life` ends the session, and any gap aborts `life`. */
  open(life: AbortController, onMessage: (text: string) => void): Promise<Session>;
  /** Gives whatever its client has thrown a code. */
  describe(thrown: unknown): Error;
  /** Drops what it keeps between sessions, once the bus is out of use. */
  rest?(): void;
}

/** A bus that has one session at a time, for as long as it has a listener or a message to send. */
export class SessionBus implements Bus {
  readonly lazy: boolean;
  readonly #broker: Broker;
  readonly #subscriber: Subscriber;
  /** The session that is in use or being made. */
  #attempt: { readonly life: AbortController; readonly session: Promise<Session> } | undefined;
  /** Set while it works. */
  #session: Session | undefined;
  #publishing = 0;
  #grace: NodeJS.Timeout | undefined;

  constructor(broker: Broker) {
    this.lazy = broker.lazy;
    this.#broker = broker;
    this.#subscriber = new Subscriber({
      connect: () => void this.#connect().catch(ignore),
      ping: async () => (await this.#connect()).confirm(),
      close: () => {
        const message = `The ${broker.name} bus has no listener left.`;
        const end = (): void => {
          if (!this.#subscriber.isIdle) return;
          this.#attempt?.life.abort(new TierError('TIER_CLOSED', message));
          broker.rest?.();
        };
        clearTimeout(this.#grace);
        if (this.#publishing === 0) end();
        else this.#grace = unref(startTimer(end, GRACE));
      },
    });
  }

  async publish(text: string): Promise<void> {
    if (this.#subscriber.failure) throw this.#subscriber.failure;
    if (this.#publishing >= MAX_PENDING) {
      const message = `${MAX_PENDING} messages are waiting for ${this.#broker.name}.`;
      throw new TierError('TIER_OVERFLOW', message);
    }
    this.#publishing++;
    try {
      await (this.#session ?? (await this.#connect())).publish(text);
    } catch (error) {
      throw this.#broker.describe(error);
    } finally {
      if (--this.#publishing === 0 && this.#subscriber.isIdle) this.#subscriber.close();
    }
  }

  subscribe(listener: BusListener): () => void {
    return this.#subscriber.add(listener);
  }

  #connect(): Promise<Session> {
    if (this.#attempt) return this.#attempt.session;
    const life = new AbortController();
    // Each server that is tried listens, and past ten listeners Node prints a warning.
    setMaxListeners(0, life.signal);
    life.signal.addEventListener('abort', () => {
      this.#attempt = this.#session = undefined;
      this.#subscriber.down(this.#broker.describe(life.signal.reason));
    });
    const session = inBackground(() => this.#openSession(life)).catch((error) => {
      life.abort(error);
      throw life.signal.reason;
    });
    this.#attempt = { life, session };
    return session;
  }

  async #openSession(life: AbortController): Promise<Session> {
    const session = await this.#broker.open(life, (text) => this.#subscriber.message(text));
    const askedAt = Date.now();
    await session.confirm();
    life.signal.throwIfAborted();
    this.#session = session;
    this.#subscriber.up(askedAt);
    return session;
  }
}
