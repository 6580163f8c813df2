import { setMaxListeners } from 'node:events';
import { Subscriber } from '../../stores/subscriber.js';
import { ignore, TierError } from '../../support/errors.js';
import { inBackground } from '../../support/timers.js';
import { checkOptions, checkText, invalidArgument, invalidOption } from '../../support/validate.js';
import type { Bus, BusListener } from '../../tier/bus.js';
import type { NatsConnectionLike } from './client.js';
import { dialerFor, type NatsConnectionOptions } from './dial.js';
import { NatsSession, natsError } from './session.js';

export interface NatsBusOptions {
  /**
   * The subject, which every cache of the same data must share and no other may.
   * Default: `'tierkeep.invalidations'`.
   */
  readonly subject?: string | undefined;
}

/** Gives a connection that lasts no longer than `life`, unless it is the user's. */
type Opener = (life: AbortController) => Promise<NatsConnectionLike>;

const PLAIN_SUBJECT = /^[^\s.*>]+(\.[^\s.*>]+)*$/;

/**
 * Carries invalidations over NATS. `target` is a server's address, the options of `connect`, or a
 * connection of nats.js 2 or 3, which is never closed.
 */
export function natsBus(
  target: string | NatsConnectionOptions | NatsConnectionLike,
  options: NatsBusOptions = {},
): Bus {
  checkOptions(options, ['subject'], 'natsBus');
  const subject = checkText(options.subject ?? 'tierkeep.invalidations', 'subject');
  if (!PLAIN_SUBJECT.test(subject)) {
    throw invalidOption('subject', subject, 'words joined by dots, with no spaces or wildcards');
  }
  return new NatsBus(
    openerFor(target),
    subject,
    typeof target === 'string' || !('subscribe' in target),
  );
}

function openerFor(target: string | NatsConnectionOptions | NatsConnectionLike): Opener {
  if (typeof target === 'string') return openerFor({ servers: target });
  if (typeof target !== 'object' || target === null || target instanceof Promise) {
    const expected = 'an address, connection options or an awaited connection';
    throw invalidArgument('The first argument of natsBus', target, expected);
  }
  if ('subscribe' in target) return async () => target;
  const dial = dialerFor(target);
  return async ({ signal }) => {
    const connection = await dial(signal);
    const close = (): void => void connection.close().catch(ignore);
    if (signal.aborted) close();
    else signal.addEventListener('abort', close);
    return connection;
  };
}

class NatsBus implements Bus {
  /** True for a connection of our own: both clients keep a timer that holds the process. */
  readonly lazy: boolean;
  readonly #open: Opener;
  readonly #subject: string;
  readonly #subscriber: Subscriber;
  /** The session that is in use or being made. */
  #attempt: { readonly life: AbortController; readonly session: Promise<NatsSession> } | undefined;
  /** Set while it works. */
  #session: NatsSession | undefined;
  #publishing = 0;

  constructor(open: Opener, subject: string, lazy: boolean) {
    this.lazy = lazy;
    this.#open = open;
    this.#subject = subject;
    this.#subscriber = new Subscriber({
      connect: () => void this.#connect().catch(ignore),
      ping: async () => (await this.#connect()).confirm(),
      close: () =>
        this.#attempt?.life.abort(
          new TierError('TIER_CLOSED', 'The NATS bus has no listener left.'),
        ),
    });
  }

  async publish(text: string): Promise<void> {
    if (this.#subscriber.failure) throw this.#subscriber.failure;
    this.#publishing++;
    try {
      await (this.#session ?? (await this.#connect())).publish(text);
    } catch (error) {
      throw natsError(error);
    } finally {
      if (--this.#publishing === 0 && this.#subscriber.isIdle) this.#subscriber.close();
    }
  }

  subscribe(listener: BusListener): () => void {
    return this.#subscriber.add(listener);
  }

  #connect(): Promise<NatsSession> {
    if (this.#attempt) return this.#attempt.session;
    const life = new AbortController();
    // Each server that is tried listens, and past ten listeners Node prints a warning.
    setMaxListeners(0, life.signal);
    life.signal.addEventListener('abort', () => {
      this.#attempt = this.#session = undefined;
      this.#subscriber.down(natsError(life.signal.reason));
    });
    const session = inBackground(() => this.#openSession(life)).catch((error) => {
      life.abort(error);
      throw life.signal.reason;
    });
    this.#attempt = { life, session };
    return session;
  }

  async #openSession(life: AbortController): Promise<NatsSession> {
    const connection = await this.#open(life);
    const askedAt = Date.now();
    const session = new NatsSession(connection, this.#subject, life, (text) =>
      this.#subscriber.message(text),
    );
    await session.confirm();
    life.signal.throwIfAborted();
    this.#session = session;
    this.#subscriber.up(askedAt);
    return session;
  }
}
