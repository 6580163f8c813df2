import { type IncomingMessage, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import { ignore } from '../../support/errors.js';
import type { Fields } from '../http/fields.js';
import { restoreHeaders } from './headers.js';

/** What Express and handlers read from a connection, for `req.ip` and `req.protocol` among others. */
const CONNECTION_FACTS = [
  ...['remoteAddress', 'remotePort', 'remoteFamily', 'localAddress', 'localPort'],
  ...['encrypted', 'authorized', 'servername'],
];

/** Stands in for a client's connection, and drops whatever is written to it. */
export class NullSocket extends Socket {
  constructor(real: Socket) {
    super();
    for (const name of CONNECTION_FACTS) {
      Object.defineProperty(this, name, { value: Reflect.get(real, name) });
    }
    this.on('error', ignore);
  }

  override _write(_chunk: unknown, _encoding: unknown, done: () => void): void {
    done();
  }

  override _writev(_chunks: unknown, done: () => void): void {
    done();
  }
}

/**
 * Makes a response that has been sent and closed writable again, towards `socket` and with only
 * `headers` set, so that the rest of the route can run with no client.
 *
 * A second response object would not do: Express's `next` hands on the one that it was given. Nor
 * would a second request, which earlier middleware would log, count and authenticate again.
 */
export function reopen(
  req: IncomingMessage,
  res: ServerResponse,
  socket: NullSocket,
  headers: Fields,
): void {
  // Earlier middleware is done with this response, so its wrappers and listeners go.
  for (const [name, value] of Object.entries(res)) {
    const wraps = typeof value === 'function' && name in ServerResponse.prototype;
    if (wraps) Reflect.deleteProperty(res, name);
  }
  Object.assign(res, new ServerResponse(req), { statusCode: 200, statusMessage: '' });
  restoreHeaders(res, headers);
  // Express destroys the request's socket after a late error. The real one serves other requests.
  req.socket = socket;
  res.assignSocket(socket);
  socket.on('drain', () => res.emit('drain'));
  res.on('error', ignore).once('finish', () => socket.destroy());
}
