import { setImmediate as nextIteration } from 'node:timers/promises';
import { ignore, reasonOf, TierError, TierkeepError } from '../../support/errors.js';
import { withDeadline } from '../../support/timers.js';
import { encodeMessage } from '../../tier/message.js';
import type { Session } from '../session-bus.js';
import type { NatsConnectionLike, NatsStatus } from './client.js';

const REPLY_TIMEOUT = 1500;
const DROP_EVERYTHING = encodeMessage('', { clear: true });

/** A reader of a connection's status cannot be removed, so all sessions on it share one. */
const sessionsOn = new WeakMap<NatsConnectionLike, Set<NatsSession>>();

/** A subscription on one unbroken connection. Aborting `life` ends it, and any gap aborts `life`. */
export class NatsSession implements Session {
  readonly life: AbortController;
  readonly #connection: NatsConnectionLike;
  readonly #subject: string;
  #refusals = 0;

  constructor(
    connection: NatsConnectionLike,
    subject: string,
    life: AbortController,
    onMessage: (text: string) => void,
  ) {
    life.signal.throwIfAborted();
    this.life = life;
    this.#connection = connection;
    this.#subject = subject;
    const subscription = connection.subscribe(subject, {
      callback: (error, message) => (error ? life.abort(error) : onMessage(message.string())),
    });
    const sessions = NatsSession.#watch(connection).add(this);
    life.signal.addEventListener('abort', () => {
      sessions.delete(this);
      subscription.unsubscribe();
    });
  }

  async publish(text: string): Promise<void> {
    const refusals = this.#refusals;
    const fits = Buffer.byteLength(text) <= (this.#connection.info?.max_payload ?? Infinity);
    this.#connection.publish(this.#subject, fits ? text : DROP_EVERYTHING);
    await this.confirm();
    // A refusal comes before the confirmation, but takes longer to reach us as a status.
    await nextIteration();
    if (this.#refusals === refusals) return;
    const message = `The NATS user may not publish to ${this.#subject}. Allow it that subject.`;
    throw new TierError('TIER_FORBIDDEN', message);
  }

  /** Resolves once the server has dealt with all that was sent. Ends the session if it does not. */
  async confirm(): Promise<void> {
    const silent = (): Error =>
      new TierError('TIER_TIMEOUT', `NATS has not answered for ${REPLY_TIMEOUT} ms.`);
    await withDeadline(this.#connection.flush(), REPLY_TIMEOUT, silent).catch((error) =>
      this.life.abort(error),
    );
    this.life.signal.throwIfAborted();
  }

  #hear({ type, permissionContext, error }: NatsStatus): void {
    if (type === 'disconnect') this.life.abort(new Error('the connection was lost'));
    const { operation, subject } = permissionContext ?? error ?? {};
    if (operation === 'publish' && subject === this.#subject) this.#refusals++;
  }

  static #watch(connection: NatsConnectionLike): Set<NatsSession> {
    const known = sessionsOn.get(connection);
    if (known) return known;
    const sessions = new Set<NatsSession>();
    sessionsOn.set(connection, sessions);
    const read = async (): Promise<void> => {
      for await (const status of connection.status())
        for (const session of sessions) session.#hear(status);
    };
    read().catch(ignore);
    void connection.closed().then((error) => {
      for (const session of sessions)
        session.life.abort(error ?? new Error('the connection was closed'));
    });
    return sessions;
  }
}

export function natsError(thrown: unknown): Error {
  if (thrown instanceof TierkeepError) return thrown;
  const reason = reasonOf(thrown);
  const options = { cause: thrown };
  if (/(authorization|permissions)[ _]violation/i.test(reason)) {
    const message = `NATS refused us (${reason}). Check the user's login and its right to the subject.`;
    return new TierError('TIER_FORBIDDEN', message, options);
  }
  // The older client says no more than this of a server without TLS.
  const cause = reason === 'tls' ? 'the server does not speak TLS. Use nats://' : reason;
  return new TierError('TIER_UNAVAILABLE', `NATS cannot be reached: ${cause}`, options);
}
