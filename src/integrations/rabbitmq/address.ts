import { unescape as unescapeText } from 'node:querystring';
import type { Options } from 'amqplib';
import { ArgumentError } from '../../support/errors.js';

/** The largest value of each setting that AMQP can carry. */
const SETTINGS = new Map([
  ['heartbeat', 2 ** 16 - 1],
  ['channelMax', 2 ** 16 - 1],
  ['frameMax', 2 ** 32 - 1],
]);
const DEFAULT_SETTINGS = {
  // In seconds. By it the broker removes the queues of a host that has vanished.
  heartbeat: 10,
  // RabbitMQ 4.1 refuses the default of older versions of amqplib.
  frameMax: 131_072,
};

export type Address = Options.Connect & { readonly protocol: string };

/** amqplib can read a URL itself, but garbles a login that is not ASCII, and refuses little. */
export function parseAddress(url: string): Address {
  if (typeof url !== 'string' || !URL.canParse(url)) throw invalidAddress();
  const { protocol, hostname, port, username, password, pathname, search, hash } = new URL(url);
  // A password with a slash in it would pass for a port and a vhost.
  const isWhole = hostname !== '' && hash === '' && !pathname.includes('@');
  if (!/^amqps?:$/.test(protocol) || !isWhole) throw invalidAddress();
  const settings = search.slice(1).split('&').filter(Boolean).map(parseSetting);
  return {
    ...DEFAULT_SETTINGS,
    ...Object.fromEntries(settings),
    protocol: protocol.slice(0, -1),
    hostname: hostname.replace(/^\[|\]$/g, ''),
    port: Number(port) || undefined,
    // amqplib unescapes this one.
    vhost: pathname.slice(1),
    ...((username || password) && {
      username: unescapeText(username),
      password: unescapeText(password),
    }),
  };
}

function parseSetting(text: string): [string, number] {
  const [, name = '', value] = /^(\w+)=(\d+)$/.exec(text) ?? [];
  if (Number(value) <= (SETTINGS.get(name) ?? -1)) return [name, Number(value)];
  throw new ArgumentError(
    'INVALID_ARGUMENT',
    'The query in the address of rabbitBus may hold only heartbeat, frameMax and channelMax, as whole numbers in their range. Certificates go in the option tls.',
  );
}

/** It does not show the value: no rule finds the password in a malformed address. */
function invalidAddress(): ArgumentError {
  return new ArgumentError(
    'INVALID_ARGUMENT',
    'The first argument of rabbitBus must be an address such as amqp://user:password@host:5672/vhost or amqps://host. Escape its login and vhost with encodeURIComponent.',
  );
}
