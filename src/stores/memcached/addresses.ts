import { ArgumentError } from '../../support/errors.js';
import { invalidArgument } from '../../support/validate.js';

export interface Address {
  /** `host:port`. It names the node in messages, and decides which keys the node gets. */
  readonly name: string;
  readonly host: string;
  readonly port: number;
  readonly username: string | undefined;
  readonly password: string | undefined;
}

type Credentials = Pick<Address, 'username' | 'password'>;

const DEFAULT_PORT = 11211;

/** Reads `[memcached://][user:password@]host[:port]`: one, a comma-separated list, or an array. */
export function parseNodes(nodes: unknown, credentials: Credentials): Address[] {
  const list: unknown = typeof nodes === 'string' ? nodes.split(',') : nodes;
  if (!Array.isArray(list) || list.length === 0) {
    throw invalidArgument('The nodes of memcachedStore', nodes, "'host:port' or an array of them");
  }
  const addresses = list.map((node, at) => {
    const address = typeof node === 'string' ? parseNode(node.trim(), credentials) : undefined;
    if (address) return address;
    // Only the position is named: text that does not parse may hold a password anywhere.
    throw new ArgumentError(
      'INVALID_ARGUMENT',
      `Node ${at} of memcachedStore is not in the form 'host:port' or 'user:password@host:port'. ` +
        'Percent-encode a password, or give it in the password option.',
    );
  });
  return [...new Map(addresses.map((address) => [address.name, address])).values()];
}

export function parseNode(text: string, credentials: Credentials): Address | undefined {
  try {
    const url = new URL(text.includes('://') ? text : `memcached://${text}`);
    const rest = url.pathname + url.search + url.hash;
    if (!/^memcached?:$/.test(url.protocol) || !url.hostname || rest.length > 1) return undefined;
    const port = Number(url.port || DEFAULT_PORT);
    const username = decodeURIComponent(url.username) || credentials.username;
    const password = decodeURIComponent(url.password) || credentials.password;
    if (port === 0 || !username !== !password) return undefined;
    const host = url.hostname.toLowerCase();
    return { name: `${host}:${port}`, host: host.replace(/^\[|]$/g, ''), port, username, password };
  } catch {
    return undefined;
  }
}
