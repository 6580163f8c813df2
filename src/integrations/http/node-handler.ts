import type { ServerResponse } from 'node:http';
import { type Refresh, type RequestCopy, refreshOf } from './refresh-mark.js';
import { type RawRequest, RefreshRequest } from './refresh-request.js';
import { RouteHandler } from './route-handler.js';

/** A handler whose request came to one of Node's servers. */
export abstract class NodeHandler extends RouteHandler {
  readonly #req: RawRequest;
  readonly #res: ServerResponse;

  constructor(req: RawRequest, res: ServerResponse) {
    super();
    this.#req = req;
    this.#res = res;
  }

  get refresh(): Refresh | undefined {
    return refreshOf(this.#req);
  }

  get copy(): RequestCopy | undefined {
    return RefreshRequest.of(this.#req);
  }

  get isTooLate(): boolean {
    // An HTTP/2 response has no `destroyed`, and its request's socket stands for its stream.
    return (this.#res.destroyed ?? this.#req.socket.destroyed) || this.#res.headersSent;
  }

  /** Not by the response: one that is queued behind another on its connection is never closed. */
  protected get hasClient(): boolean {
    return !this.#req.socket.destroyed;
  }
}
