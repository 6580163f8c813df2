import type { Request, Response } from 'express';
import { toError } from '../../support/errors.js';
import { soon } from '../../support/timers.js';
import type { Settings } from '../http/cache-options.js';
import type { Fields } from '../http/fields.js';
import { copyHeaders } from '../http/headers.js';
import { handlerFailed } from '../http/loads.js';
import { NodeHandler } from '../http/node-handler.js';
import { resetStatusMessage } from '../http/output.js';
import { report } from '../http/replay.js';
import { ResponseBuffer } from '../http/response-buffer.js';
import { questionFor, renewHead } from '../http/revalidation.js';
import type { Run, WriteHead } from '../http/route-handler.js';
import type { StoredResponse } from '../http/stored.js';
import type { Next } from './middleware.js';
import { ResponseRecorder } from './recorder.js';

/** The middleware and the handler that follow `cacheResponse`. */
export class ExpressHandler extends NodeHandler {
  readonly #req: Request;
  readonly #res: Response;
  readonly #next: Next;
  readonly #settings: Settings<Request, Response>;
  /** The headers that earlier middleware set. */
  #earlier: Fields = {};
  #buffer: ResponseBuffer | undefined;
  #recorder: ResponseRecorder | undefined;

  constructor(req: Request, res: Response, next: Next, settings: Settings<Request, Response>) {
    super(req, res);
    this.#req = req;
    this.#res = res;
    this.#next = next;
    this.#settings = settings;
  }

  protected get heldStatus(): number | undefined {
    return this.#buffer?.holding ? this.#res.statusCode : undefined;
  }

  answerWith({ body }: StoredResponse, writeHead: WriteHead): void {
    const res = this.#res;
    const send = (failure?: number) => {
      const hasBody = writeHead(res, failure);
      if (hasBody) res.setHeader('Content-Length', `${body.length}`);
      else if (res.statusCode === 304) resetStatusMessage(res);
      res.end(hasBody && this.#req.method !== 'HEAD' ? body : undefined);
    };
    if (this.#buffer === undefined) {
      send();
      return;
    }
    const failure = res.statusCode;
    this.abandon();
    this.#buffer.replace(this.#earlier, () => send(failure));
  }

  refuse(error: Error, status: number | undefined): void {
    if (status !== undefined) this.#res.statusCode = status;
    this.#next(error);
  }

  /** Stops recording, because something else has taken the response over. */
  abandon(): void {
    this.#recorder?.abandon();
  }

  protected run(run: Run): void {
    this.#earlier = copyHeaders(this.#res);
    this.#recorder = new ResponseRecorder(this.#req, this.#res, run, this.#settings, this.#earlier);
    if (run.stale !== undefined) this.#holdBack(run.stale, run.fail);
    this.#next();
  }

  protected pass(reason: string): void {
    report(this.#res, 'MISS', reason);
    this.#next();
  }

  protected release(): void {
    const buffer = this.#buffer;
    this.#buffer = undefined;
    if (buffer?.holding && this.#res.statusCode !== 304) buffer.release();
  }

  /** Keeps from the client a 5xx, which `stale` may replace, and a 304 that renews `stale`. */
  #holdBack(stale: StoredResponse, fail: (error: unknown) => void): void {
    const res = this.#res;
    const question = questionFor(stale, this.#req.headers);
    const asked = question !== undefined;
    Object.assign(this.#req.headers, question);
    let first = true;
    this.failed = new Promise((resolve) => {
      res.once('close', () => resolve(false));
      const buffer = new ResponseBuffer(res, () => {
        if (!first) return false;
        first = false;
        const failed = res.statusCode >= 500 && this.#buffer !== undefined;
        const renewed = asked && res.statusCode === 304 && !this.#recorder?.abandoned;
        if (failed) fail(handlerFailed(res.statusCode));
        if (renewed) soon(() => this.#sendRenewed(stale, buffer));
        resolve(failed);
        return failed || renewed;
      });
      this.#buffer = buffer;
    });
  }

  /** Sends `stale` with the headers of the 304 that `buffer` holds. It is recorded like any response. */
  #sendRenewed(stale: StoredResponse, buffer: ResponseBuffer): void {
    const res = this.#res;
    try {
      // Later middleware adds its headers, such as a session's cookie, when this is called.
      res.writeHead(304);
      buffer.replace(copyHeaders(res), () => {
        renewHead(stale, res, this.#earlier);
        res.setHeader('Content-Length', `${stale.body.length}`);
        res.end(stale.body);
      });
    } catch (error) {
      res.destroy(toError(error));
    }
  }
}
