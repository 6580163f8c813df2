import { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { ignore } from '../../support/errors.js';
import { onNextIteration } from '../../support/timers.js';

/** What an application can learn from a connection, such as for `req.ip` and `req.protocol`. */
export type ConnectionFacts = Readonly<Record<string, unknown>>;

const PROPERTIES = [
  ...['remoteAddress', 'remotePort', 'remoteFamily', 'localAddress', 'localPort', 'localFamily'],
  ...['encrypted', 'authorized', 'authorizationError', 'servername', 'alpnProtocol'],
];
const METHODS = [
  ...['address', 'getCipher', 'getProtocol', 'isSessionReused'],
  ...['getPeerCertificate', 'getPeerX509Certificate'],
];
/** Past this, a response is taken to have no end. */
const MAX_DISCARDED_BYTES = 256 * 1024 * 1024;

const known = new WeakMap<Socket, ConnectionFacts | undefined>();

/**
 * Read once per connection, and early, because a socket forgets its addresses when it closes.
 * Undefined if the client has shown a certificate: only its own connection can vouch for that.
 */
export function factsOf(socket: Socket): ConnectionFacts | undefined {
  if (known.has(socket)) return known.get(socket);
  const copyable = !socket.destroyed && !(socket as TLSSocket).getPeerX509Certificate?.();
  const facts = copyable ? readFacts(socket) : undefined;
  known.set(socket, facts);
  return facts;
}

function readFacts(socket: Socket): ConnectionFacts {
  const facts: Record<string, unknown> = {};
  for (const name of PROPERTIES) facts[name] = Reflect.get(socket, name);
  for (const name of METHODS) {
    const method: unknown = Reflect.get(socket, name);
    if (typeof method !== 'function') continue;
    const result: unknown = method.call(socket);
    facts[name] = () => result;
  }
  return facts;
}

/** A connection with no network behind it. It looks like a client's, and discards the response. */
export class RefreshSocket extends Socket {
  #discarded = 0;

  constructor(facts: ConnectionFacts) {
    super();
    for (const [name, value] of Object.entries(facts)) {
      Object.defineProperty(this, name, { value, writable: true, configurable: true });
    }
    this.on('error', ignore);
  }

  override _read(): void {}

  override _write(chunk: string | Buffer, _encoding: unknown, done: () => void): void {
    this._writev([{ chunk }], done);
  }

  override _writev(chunks: { chunk: string | Buffer }[], done: () => void): void {
    for (const { chunk } of chunks) this.#discarded += chunk.length;
    if (this.#discarded > MAX_DISCARDED_BYTES) this.destroy();
    // Not at once, or a fast stream that is piped here would starve the event loop.
    onNextIteration(done);
  }
}
