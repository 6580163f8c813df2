import { setImmediate as nextTurn } from 'node:timers/promises';
import { Events, type NatsConnection, type Status } from 'nats';
import { ignore, reasonOf, TierError, TierkeepError } from '../../support/errors.js';
import { withDeadline } from '../../support/timers.js';
import { encodeMessage } from '../../tier/message.js';

const REPLY_TIMEOUT = 1500;
const MAX_PENDING = 10_000;
const DROP_EVERYTHING = encodeMessage('', { clear: true });

/** A reader of a connection's status cannot be removed, so all lines on it share one. */
const linesOn = new WeakMap<NatsConnection, Set<Line>>();

/** A subscription on one unbroken connection. Aborting `life` ends it, and any gap aborts `life`. */
export class Line {
  readonly life: AbortController;
  readonly #connection: NatsConnection;
  readonly #subject: string;
  #pending = 0;
  #refusals = 0;

  constructor(
    connection: NatsConnection,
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
    const lines = Line.#watch(connection).add(this);
    life.signal.addEventListener('abort', () => {
      lines.delete(this);
      subscription.unsubscribe();
    });
  }

  async publish(text: string): Promise<void> {
    if (this.#pending >= MAX_PENDING) {
      throw new TierError('TIER_OVERFLOW', `${MAX_PENDING} messages are waiting for NATS.`);
    }
    const refusals = this.#refusals;
    const fits = Buffer.byteLength(text) <= (this.#connection.info?.max_payload ?? Infinity);
    this.#pending++;
    try {
      this.#connection.publish(this.#subject, fits ? text : DROP_EVERYTHING);
      await this.confirm();
      // A refusal comes before the confirmation, but takes longer to reach us as a status.
      await nextTurn();
    } finally {
      this.#pending--;
    }
    if (this.#refusals === refusals) return;
    const message = `The NATS user may not publish to ${this.#subject}. Allow it that subject.`;
    throw new TierError('TIER_FORBIDDEN', message);
  }

  /** Resolves once the server has dealt with all that was sent. Ends the line if it does not. */
  async confirm(): Promise<void> {
    const silent = (): Error =>
      new TierError('TIER_TIMEOUT', `NATS has not answered for ${REPLY_TIMEOUT} ms.`);
    await withDeadline(this.#connection.flush(), REPLY_TIMEOUT, silent).catch((error) =>
      this.life.abort(error),
    );
    this.life.signal.throwIfAborted();
  }

  #hear({ type, permissionContext }: Status): void {
    if (type === Events.Disconnect) this.life.abort(new Error('the connection was lost'));
    const { operation, subject } = permissionContext ?? {};
    if (operation === 'publish' && subject === this.#subject) this.#refusals++;
  }

  static #watch(connection: NatsConnection): Set<Line> {
    const known = linesOn.get(connection);
    if (known) return known;
    const lines = new Set<Line>();
    linesOn.set(connection, lines);
    const read = async (): Promise<void> => {
      for await (const status of connection.status()) for (const line of lines) line.#hear(status);
    };
    read().catch(ignore);
    void connection.closed().then((error) => {
      for (const line of lines) line.life.abort(error ?? new Error('the connection was closed'));
    });
    return lines;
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
  return new TierError('TIER_UNAVAILABLE', `NATS cannot be reached: ${reason}`, options);
}
