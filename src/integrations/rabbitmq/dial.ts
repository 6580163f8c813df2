import type { ConnectionOptions } from 'node:tls';
import type { ChannelModel, ConfirmChannel } from 'amqplib';
import { TierError } from '../../support/errors.js';
import { withDeadline, within } from '../../support/timers.js';
import type { Address } from './address.js';
import { loadAmqplib } from './client.js';

const CONNECT_TIMEOUT = 2500;
const GOODBYE_TIMEOUT = 250;
const SHORTEST_PAUSE = 250;
const LONGEST_PAUSE = 2000;

/** Opens one connection at a time, and no sooner than is good for the broker. */
export class Dialer {
  readonly #address: Address;
  readonly #tls: ConnectionOptions;
  /** The life of the last connection. Its reason stands for the attempts that are held back. */
  #last: AbortSignal | undefined;
  #pause = 0;
  #nextDialAt = 0;
  /**
   * The socket of a connection that an alarm has blocked. The broker does not read it, so it would
   * not see it close, and each redial would leave it one more connection. We wait on this one.
   */
  #blocked: AbortController | undefined;

  constructor(address: Address, tls: ConnectionOptions) {
    this.#address = address;
    this.#tls = tls;
  }

  /** Gives a channel that is of use for as long as `life`, and aborts `life` if it fails. */
  async dial(life: AbortController): Promise<ConfirmChannel> {
    this.#takeTurn(life.signal);
    const { connect } = await loadAmqplib();
    life.signal.throwIfAborted();
    // amqplib's `close` waits for the broker, and never destroys the socket. This signal does.
    const socket = new AbortController();
    let connection: ChannelModel | undefined;
    life.signal.addEventListener('abort', () => {
      if (connection === undefined) socket.abort();
      else if (this.#blocked !== socket) void hangUp(connection, socket);
    });
    const open = async (): Promise<ConfirmChannel> => {
      const options = { ...this.#tls, noDelay: true, signal: socket.signal };
      connection = await connect(this.#address, options);
      this.#watch(connection, socket, life);
      const channel = await connection.createConfirmChannel();
      return channel.on('error', (error) => life.abort(error));
    };
    const late = (): Error =>
      new TierError('TIER_TIMEOUT', `RabbitMQ has not let us in within ${CONNECT_TIMEOUT} ms.`);
    return withDeadline(open(), CONNECT_TIMEOUT, late);
  }

  /** Holds nothing open, and lets the next call dial at once. */
  rest(): void {
    this.#blocked?.abort();
    this.#blocked = this.#last = undefined;
    this.#pause = 0;
  }

  #takeTurn(life: AbortSignal): void {
    const now = performance.now();
    if (this.#blocked || now < this.#nextDialAt) this.#last?.throwIfAborted();
    if (now > this.#nextDialAt + LONGEST_PAUSE) this.#pause = 0;
    this.#pause = Math.min(2 * this.#pause || SHORTEST_PAUSE, LONGEST_PAUSE);
    // The jitter keeps a fleet from coming back all at once.
    this.#nextDialAt = now + this.#pause * (1 - Math.random() / 2);
    this.#last = life;
  }

  #watch(connection: ChannelModel, socket: AbortController, life: AbortController): void {
    const end = (error?: Error): void => {
      if (this.#blocked === socket) this.#blocked = undefined;
      life.abort(error ?? new Error('the connection was closed'));
      void hangUp(connection, socket);
    };
    connection.on('error', end);
    connection.on('close', end);
    connection.on('unblocked', () => end());
    connection.on('blocked', (reason) => {
      if (life.signal.aborted) return;
      this.#blocked = socket;
      const message = `RabbitMQ takes no messages while it has an alarm (${reason}). Free its memory or disk.`;
      life.abort(new TierError('TIER_REFUSED', message));
    });
  }
}

/** Says goodbye if it can, which spares the broker's log a warning. */
async function hangUp(connection: ChannelModel, socket: AbortController): Promise<void> {
  // This may be called from one of amqplib's events, which must finish first.
  const closed = Promise.resolve().then(() => connection.close());
  await within(closed, GOODBYE_TIMEOUT);
  socket.abort();
}
