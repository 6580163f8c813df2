import type { Request, Response } from 'express';
import type { LoadContext } from '../../policy/options.js';
import { soon } from '../../support/timers.js';
import type { Fields } from '../http/fields.js';
import { ABORTED, handlerFailed, watchRun } from '../http/loads.js';
import type { Settings } from './cache-options.js';
import { copyHeaders } from './headers.js';
import type { Next } from './middleware.js';
import { ResponseRecorder } from './recorder.js';
import { report } from './replay.js';
import { ResponseBuffer } from './response-buffer.js';
import { askIfChanged, sendRenewed } from './revalidation.js';
import { isStored, type Outcome, type StoredResponse } from './stored.js';

/** The reason that `Cache-Status` gives when the client has asked for a reload. */
export const RELOAD = 'fwd=request';
/** After a 404, say, or `private`, the response that was stored before must not be served again. */
const WITHDRAWN = ['status', 'private', 'no-store', 'no-freshness'];

/** The rest of a route, as the loader of one request. Express can run it only once for a request. */
export class RouteHandler {
  /** True once `next` has been called. */
  started = false;
  /** Resolves to true if the handler's answer is a 5xx, which is then held back for `answerWith` or `proceed`. */
  failed: Promise<boolean> | undefined;
  readonly #req: Request;
  readonly #res: Response;
  readonly #next: Next;
  readonly #settings: Settings;
  /** The headers that earlier middleware set. */
  #earlier: Fields = {};
  #buffer: ResponseBuffer | undefined;
  #recorder: ResponseRecorder | undefined;

  constructor(req: Request, res: Response, next: Next, settings: Settings) {
    this.#req = req;
    this.#res = res;
    this.#next = next;
    this.#settings = settings;
  }

  /** Whether the client has left, or something else has answered it. */
  get isTooLate(): boolean {
    // An HTTP/2 response has no `destroyed`, and its request's socket stands for its stream.
    return (this.#res.destroyed ?? this.#req.socket.destroyed) || this.#res.headersSent;
  }

  /** The loader for `wrap`. `reason` is what `Cache-Status` says if nothing stale is kept. */
  async load({ previous }: LoadContext, reason: string): Promise<Outcome | undefined> {
    if (this.#buffer?.holding) throw handlerFailed(this.#res.statusCode);
    const mayRun = !this.started && !this.isTooLate;
    this.started = true;
    if (!mayRun) return { unshared: ABORTED };

    const stale = isStored(previous) ? previous : undefined;
    const outcome = await this.#run(stale && reason !== RELOAD ? 'fwd=stale' : reason, stale);
    // `wrap` deletes the entry that a load of `undefined` was to replace.
    const withdrawn = stale && 'unshared' in outcome && WITHDRAWN.includes(outcome.unshared);
    return withdrawn ? undefined : outcome;
  }

  /** The cache answers the client with `send`, which is told the status of a 5xx that it replaces. */
  answerWith(send: (failure?: number) => void): void {
    if (this.#buffer === undefined) {
      send();
      return;
    }
    const failure = this.#res.statusCode;
    this.abandon();
    this.#buffer.replace(this.#earlier, () => send(failure));
  }

  /** The cache has no answer, so the client gets the handler's, whatever that is. */
  proceed(reason: string): void {
    const buffer = this.#buffer;
    this.#buffer = undefined;
    if (buffer?.holding && this.#res.statusCode !== 304) buffer.release();
    if (this.started || this.isTooLate) return;
    this.started = true;
    report(this.#res, 'MISS', reason);
    this.#next();
  }

  /** Passes an error to Express in place of running the handler. */
  refuse(error: unknown): void {
    this.started = true;
    this.#next(error);
  }

  /** Stops recording, because something else has taken the response over. */
  abandon(): void {
    this.#recorder?.abandon();
  }

  #run(reason: string, stale: StoredResponse | undefined): Promise<Outcome> {
    const req = this.#req;
    const res = this.#res;
    const earlier = copyHeaders(res);
    this.#earlier = earlier;
    let giveUp = (): void => {};
    const outcome = new Promise<Outcome>((settle, fail) => {
      giveUp = () => settle({ unshared: ABORTED });
      const settings = this.#settings;
      this.#recorder = new ResponseRecorder({ req, res, settings, earlier, reason, settle, fail });
      if (stale !== undefined) this.#holdBack(stale, fail);
    });
    // Not the response: one that is queued behind another on its connection is never closed.
    watchRun(outcome, () => !req.socket.destroyed, giveUp);
    this.#next();
    return outcome;
  }

  /** Keeps from the client a 5xx, which `stale` may replace, and a 304 that renews `stale`. */
  #holdBack(stale: StoredResponse, fail: (error: unknown) => void): void {
    const res = this.#res;
    const asked = askIfChanged(this.#req, stale);
    let first = true;
    this.failed = new Promise((resolve) => {
      res.once('close', () => resolve(false));
      const buffer = new ResponseBuffer(res, () => {
        if (!first) return false;
        first = false;
        const failed = res.statusCode >= 500 && this.#buffer !== undefined;
        const renewed = asked && res.statusCode === 304 && !this.#recorder?.abandoned;
        if (failed) fail(handlerFailed(res.statusCode));
        if (renewed) soon(() => sendRenewed(stale, res, buffer, this.#earlier));
        resolve(failed);
        return failed || renewed;
      });
      this.#buffer = buffer;
    });
  }
}
