import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { inBackground, onNextIteration } from '../../support/timers.js';
import { watchRun } from './loads.js';
import { markAsRefresh, type Refresh, type RequestCopy } from './refresh-mark.js';
import { type ConnectionFacts, factsOf, RefreshSocket } from './refresh-socket.js';
import { hasBody, isEndless } from './sharing.js';

/** Node's request. Express and Fastify add `originalUrl` when they rewrite `url`. */
export type RawRequest = IncomingMessage & { originalUrl?: string };

/** A refresh needs the whole response, at once. */
const NOT_COPIED = /^(?:if-none-match|if-modified-since|expect)$/i;

/** The copy of a request that came to one of Node's servers. */
export class RefreshRequest implements RequestCopy {
  readonly #original: RawRequest;
  readonly #server: Server;
  readonly #facts: ConnectionFacts;
  #socket: RefreshSocket | undefined;
  #response: ServerResponse | undefined;

  /** Undefined for HTTP/2, for a request with a body, and where there is no server, as on Lambda. */
  static of(request: RawRequest): RefreshRequest | undefined {
    if (request.httpVersionMajor !== 1 || request.method !== 'GET') return undefined;
    const socket: (Socket & { server?: Server }) | undefined = request.socket;
    if (typeof socket?.server?.listeners !== 'function' || hasBody(request.headers)) {
      return undefined;
    }
    const facts = factsOf(socket);
    return facts && new RefreshRequest(request, socket.server, facts);
  }

  private constructor(original: RawRequest, server: Server, facts: ConnectionFacts) {
    this.#original = original;
    this.#server = server;
    this.#facts = facts;
  }

  send(refresh: Refresh): Promise<number | undefined> {
    // It starts outside the async context of any request, as a client's request does.
    return inBackground(() => {
      const socket = new RefreshSocket(this.#facts);
      this.#socket = socket;
      markAsRefresh(socket, refresh);
      const closed = new Promise<number | undefined>((resolve) => {
        socket.once('close', () => {
          resolve(this.#response?.headersSent ? this.#response.statusCode : undefined);
        });
      });
      const hasClient = () => false;
      watchRun(closed, hasClient, () => socket.destroy());
      // An iteration of the event loop later, so that the client who found the stale response is answered first.
      onNextIteration(() => this.#connect(socket));
      return closed;
    });
  }

  /** Hangs up on an event stream. Any other response is left to end, so that `finish` is emitted. */
  closeIfEndless(): void {
    if (isEndless(this.#response?.getHeader('content-type'))) this.#socket?.destroy();
  }

  /**
   * A server of our own, which never listens, parses the request and passes it to the listeners of
   * the real one. So it does not matter whether that one uses TLS, or has been closed since.
   */
  #connect(socket: RefreshSocket): void {
    const server = this.#server;
    const head = headOf(this.#original);
    const options = { maxHeaderSize: head.length + 1024, requireHostHeader: false };
    const parser = createServer(options, (request, response) => {
      this.#response = response;
      Object.assign(socket, { server });
      response.once('close', () => socket.destroy());
      for (const listener of server.listeners('request')) listener.call(server, request, response);
    });
    parser.emit('connection', socket);
    socket.push(head);
  }
}

/** From the headers as they arrived, because the middleware that changes them runs again. */
function headOf({ originalUrl, url, httpVersion, rawHeaders }: RawRequest): Buffer {
  let head = `GET ${originalUrl ?? url} HTTP/${httpVersion}\r\n`;
  for (let at = 0; at < rawHeaders.length; at += 2) {
    const name = rawHeaders[at] ?? '';
    if (!NOT_COPIED.test(name)) head += `${name}: ${rawHeaders[at + 1]}\r\n`;
  }
  return Buffer.from(`${head}\r\n`, 'latin1');
}
