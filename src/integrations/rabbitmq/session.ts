import { randomUUID } from 'node:crypto';
import type { ConfirmChannel, ConsumeMessage, Options } from 'amqplib';
import { allowanceFor, SilenceWatch } from '../../remote/silence.js';
import { TierError } from '../../support/errors.js';
import type { Session } from '../session-bus.js';

const REPLY_TIMEOUT = 1500;
/** What the broker keeps for a process that does not read. */
const MAX_MESSAGES = 10_000;
const MAX_BYTES = 16 * 2 ** 20;
/** How many more it may send ahead. With no limit they would pile up outside the queue. */
const PREFETCH = 200;
/** The routing key that every process binds. */
const EVERYONE = 'all';

/**
 * A subscription on one unbroken connection. Its queues are exclusive, so they end with it.
 *
 * RabbitMQ tells a consumer neither that its exchange has gone nor that its queue has overflowed.
 * So the heartbeat is a marker that we send ourselves through both, and what the queue drops goes
 * to a second queue, where anything that arrives means a gap.
 */
export class RabbitSession implements Session {
  readonly #channel: ConfirmChannel;
  readonly #exchange: string;
  readonly #life: AbortController;
  /** Also the routing key of our markers. */
  readonly #queue: string;
  readonly #silence = new SilenceWatch(REPLY_TIMEOUT, () => this.#deliveries);
  /** The markers on their way, oldest first. */
  readonly #markers: { readonly id: string; arrived(): void }[] = [];
  #deliveries = 0;

  constructor(channel: ConfirmChannel, exchange: string, life: AbortController) {
    life.signal.throwIfAborted();
    this.#channel = channel;
    this.#exchange = exchange;
    this.#life = life;
    this.#queue = `${exchange}.${randomUUID()}`;
    life.signal.addEventListener('abort', () => this.#silence.stop());
    channel.on('return', () => life.abort(new Error('our queue has lost its exchange')));
  }

  async subscribe(onMessage: (text: string) => void): Promise<void> {
    const dropped = `${this.#queue}.dropped`;
    await this.#ask((channel) => channel.assertExchange(this.#exchange, 'direct'));
    await this.#ask((channel) => channel.prefetch(PREFETCH));
    await this.#consume(dropped, { maxLength: 1 }, () => this.#fallBehind());
    const limits = {
      maxLength: MAX_MESSAGES,
      arguments: { 'x-max-length-bytes': MAX_BYTES },
      deadLetterExchange: this.#exchange,
      deadLetterRoutingKey: dropped,
    };
    await this.#consume(this.#queue, limits, (message) => {
      this.#deliveries++;
      this.#channel.ack(message);
      const text = message.content.toString();
      if (message.fields.routingKey === this.#queue) this.#receiveMarker(text);
      else onMessage(text);
    });
    await this.#ask((channel) => channel.bindQueue(this.#queue, this.#exchange, EVERYONE));
  }

  async publish(text: string): Promise<void> {
    const body = Buffer.from(text);
    const send = (channel: ConfirmChannel): Promise<unknown> =>
      new Promise((resolve) => channel.publish(this.#exchange, EVERYONE, body, {}, resolve));
    const refusal = await this.#ask(send, allowanceFor(body.length));
    if (!refusal) return;
    this.#life.signal.throwIfAborted();
    const message = `A queue that is bound to ${this.#exchange} refused a message. Bind no queue of your own to it.`;
    throw new TierError('TIER_REFUSED', message, { cause: refusal });
  }

  confirm(): Promise<void> {
    const id = randomUUID();
    return this.#ask(
      (channel) =>
        new Promise((arrived) => {
          this.#markers.push({ id, arrived });
          channel.publish(this.#exchange, this.#queue, Buffer.from(id), { mandatory: true });
        }),
    );
  }

  /** Makes a queue, which is bound under its own name, and reads it. */
  async #consume(
    queue: string,
    limits: Options.AssertQueue,
    receive: (message: ConsumeMessage) => void,
  ): Promise<void> {
    // Stated, so that no default or policy has a full queue refuse the messages of all processes.
    const kind = { 'x-queue-type': 'classic', 'x-overflow': 'drop-head', ...limits.arguments };
    const options = { ...limits, exclusive: true, durable: false, arguments: kind };
    await this.#ask((channel) => channel.assertQueue(queue, options));
    await this.#ask((channel) => channel.bindQueue(queue, this.#exchange, queue));
    await this.#ask((channel) =>
      channel.consume(queue, (message) => {
        if (message === null) this.#life.abort(new Error('our queue was deleted'));
        else if (!this.#life.signal.aborted) receive(message);
      }),
    );
  }

  #receiveMarker(id: string): void {
    const oldest = this.#markers.shift();
    if (oldest?.id === id) oldest.arrived();
    else this.#fallBehind();
  }

  #fallBehind(): void {
    const message = 'This process fell behind its queue in RabbitMQ, and has missed messages.';
    this.#life.abort(new TierError('TIER_OVERFLOW', message));
  }

  /** Rejects when the session ends, and ends it when the broker is silent. */
  #ask<T>(request: (channel: ConfirmChannel) => Promise<T>, extraTime = 0): Promise<T> {
    const life = this.#life;
    return new Promise((resolve, reject) => {
      life.signal.throwIfAborted();
      const answer = request(this.#channel);
      const wait = this.#silence.start(() => {
        if (!life.signal.aborted) life.abort(silent());
        reject(life.signal.reason);
      }, extraTime);
      answer.then(
        (value) => this.#silence.end(wait, true) && resolve(value),
        (error) => life.abort(error),
      );
    });
  }
}

function silent(): Error {
  return new TierError('TIER_TIMEOUT', `RabbitMQ has not answered for ${REPLY_TIMEOUT} ms.`);
}
