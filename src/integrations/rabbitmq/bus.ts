import type { ConnectionOptions } from 'node:tls';
import { ArgumentError } from '../../support/errors.js';
import { checkOptions, checkText, invalidOption } from '../../support/validate.js';
import type { Bus } from '../../tier/bus.js';
import { SessionBus } from '../session-bus.js';
import { parseAddress } from './address.js';
import { Dialer } from './dial.js';
import { rabbitError } from './errors.js';
import { RabbitSession } from './session.js';

/** AMQP allows a name 255 bytes, and those of our queues add to the exchange's. */
const MAX_NAME_BYTES = 200;

export interface RabbitBusOptions {
  /**
   * The exchange, which every cache of the same data must share and no other may.
   * Default: `'tierkeep.invalidations'`.
   */
  readonly exchange?: string | undefined;
  /** Options of `tls.connect`, such as `ca`, for an `amqps://` address. Default: Node's own. */
  readonly tls?: ConnectionOptions | undefined;
}

/**
 * Carries invalidations over RabbitMQ, on a connection of its own. It needs the package amqplib.
 *
 * @param url Such as `amqp://user:password@host:5672/vhost`, or `amqps://` for TLS.
 */
export function rabbitBus(url: string, options: RabbitBusOptions = {}): Bus {
  const address = parseAddress(url);
  checkOptions(options, ['exchange', 'tls'], 'rabbitBus');
  const exchange = checkExchange(options.exchange ?? 'tierkeep.invalidations');
  const dialer = new Dialer(address, checkTls(options.tls, address.protocol));
  return new SessionBus({
    name: 'RabbitMQ',
    // amqplib's socket and timers hold the process.
    lazy: true,
    async open(life, onMessage) {
      const session = new RabbitSession(await dialer.dial(life), exchange, life);
      await session.subscribe(onMessage);
      return session;
    },
    describe: rabbitError,
    rest: () => dialer.rest(),
  });
}

function checkExchange(value: unknown): string {
  const name = checkText(value, 'exchange');
  // RabbitMQ keeps that prefix for itself. It strips line breaks, so two names would be one.
  if (Buffer.byteLength(name) <= MAX_NAME_BYTES && !/^amq\.|[\r\n]/.test(name)) return name;
  const expected = `one line of at most ${MAX_NAME_BYTES} bytes that does not start with "amq."`;
  throw invalidOption('exchange', name, expected);
}

function checkTls(tls: ConnectionOptions | undefined, protocol: string): ConnectionOptions {
  if (tls === undefined) return {};
  if (typeof tls !== 'object' || tls === null) throw invalidOption('tls', tls, 'an object');
  if (protocol === 'amqps') return tls;
  const message = 'rabbitBus was given tls, but its address is not encrypted. Use amqps://.';
  throw new ArgumentError('INVALID_OPTION', message);
}
