import { AsyncResource } from 'node:async_hooks';
import type { Request, Response } from 'express';
import type { LoadContext } from '../../policy/options.js';
import { parseTtl } from '../../support/duration.js';
import { TierkeepError } from '../../support/errors.js';
import type { Fields } from '../http/fields.js';
import { HANDLER_FAILED, watchRun } from '../http/loads.js';
import type { Settings } from './cache-options.js';
import { copyHeaders } from './headers.js';
import type { Next } from './middleware.js';
import { NullSocket, reopen } from './offline.js';
import { Recorder } from './recorder.js';
import { report } from './replay.js';
import { isStored, type Outcome } from './stored.js';
import { Valve } from './valve.js';

/** The outcome of a load whose request could not run the handler to its end. Another one may. */
export const ABORTED = 'aborted';
/** The reason that `Cache-Status` gives when the client has asked for a reload. */
export const RELOAD = 'fwd=request';
/** A 404, say, or `private`: the response that was stored before must not be served again. */
const WITHDRAWN = ['status', 'private', 'no-store'];

interface Pending {
  readonly promise: Promise<Outcome>;
  resolve(outcome: Outcome): void;
  reject(error: unknown): void;
}

/**
 * The rest of a route, as the loader of one request. Express can run it only once for a request:
 * either for the client, or with no client after the cache has answered.
 */
export class Handler {
  /** True once `next` has been called. */
  started = false;
  /** What the `ttl` function gave for the response. */
  ttl: number | undefined;
  /** Resolves to true if the handler's answer is a 5xx, which is then held back for `answerWith` or `proceed`. */
  failed: Promise<boolean> | undefined;
  readonly #req: Request;
  readonly #res: Response;
  readonly #next: Next;
  readonly #settings: Settings;
  /** The headers that earlier middleware set. A refresh needs them after the cache has answered. */
  readonly #earlier: Fields;
  #answered = false;
  #valve: Valve | undefined;
  /** The loads that wait for the run: one for each key of this request that needs it. */
  #pending: Pending | undefined;
  #previous: LoadContext['previous'];
  #recorder: Recorder | undefined;
  /** Where the response goes in a run with no client. */
  #nowhere: NullSocket | undefined;

  constructor(req: Request, res: Response, next: Next, settings: Settings) {
    this.#req = req;
    this.#res = res;
    this.#next = next;
    this.#settings = settings;
    this.#earlier = copyHeaders(res);
  }

  /** The loader for `wrap`. `reason` is what `Cache-Status` says if nothing stale is kept. */
  load(context: LoadContext, reason: string): Outcome | Promise<Outcome | undefined> {
    if (this.#valve?.holding) throw handlerFailed(this.#res.statusCode);
    // A run that began before this load may hold data from before an invalidation.
    if (this.started) return { unshared: ABORTED };
    const first = this.#pending === undefined;
    this.#pending ??= this.#watched(pending());
    this.#previous = context.previous;
    if (!this.#answered && !context.background) {
      const hasStale = context.previous !== undefined;
      this.#runForClient(hasStale && reason !== RELOAD ? 'fwd=stale' : reason, hasStale);
    } else if (first) {
      this.#runAfterAnswer();
    }
    if (context.previous === undefined) return this.#pending.promise;
    // `wrap` deletes the entry that a load of `undefined` was to replace.
    return this.#pending.promise.then((outcome) =>
      'unshared' in outcome && WITHDRAWN.includes(outcome.unshared) ? undefined : outcome,
    );
  }

  /** The cache answers the client with `send`, which is told the status of a 5xx that it replaces. */
  answerWith(send: (failure?: number) => void): void {
    this.#answered = true;
    if (this.#valve === undefined) {
      send();
      return;
    }
    const failure = this.#res.statusCode;
    this.abandon();
    this.#valve.replace(this.#earlier, () => send(failure));
  }

  /** The cache has no answer, so the client gets the handler's, whatever that is. */
  proceed(reason: string): void {
    const valve = this.#valve;
    this.#valve = undefined;
    if (this.started) valve?.release();
    else this.#runForClient(reason, false);
  }

  /** Passes an error to Express in place of running the handler. */
  refuse(error: unknown): void {
    this.#decline();
    this.#next(error);
  }

  /** Stops recording, because something else has taken the response over. */
  abandon(): void {
    this.#recorder?.abandon();
  }

  #watched(loads: Pending): Pending {
    // Not the response: one that is queued behind another on its connection is never closed.
    const hasClient = () => !this.#answered && !this.#req.socket.destroyed;
    watchRun(loads.promise, hasClient, () => {
      this.#decline();
      this.#nowhere?.destroy();
    });
    return loads;
  }

  #runForClient(reason: string, holdsFailure: boolean): void {
    const res = this.#res;
    if (res.destroyed || res.headersSent) {
      this.#decline();
      return;
    }
    this.started = true;
    if (this.#pending === undefined) report(res, 'MISS', reason);
    else this.#record(this.#pending, reason);
    if (holdsFailure) this.#holdFailure();
    this.#next();
  }

  #decline(): void {
    this.started = true;
    this.#pending?.resolve({ unshared: ABORTED });
  }

  #record(loads: Pending, reason: string, stop?: () => void): void {
    const { ttl } = this.#settings;
    this.#recorder = new Recorder({
      req: this.#req,
      res: this.#res,
      settings: this.#settings,
      earlier: this.#earlier,
      // With no client, earlier middleware does not get to add to `Vary` as the headers leave.
      vary: stop && isStored(this.#previous) ? this.#previous.vary : [],
      reason,
      accepted: () => {
        const given = ttl?.(this.#req, this.#res) ?? undefined;
        if (given !== undefined) this.ttl = parseTtl(given, 'The result of the ttl function');
      },
      settle: (outcome) => {
        loads.resolve(outcome);
        if (!isStored(outcome)) stop?.();
      },
      fail: (cause) => {
        loads.reject(typeof cause === 'number' ? handlerFailed(cause) : cause);
        stop?.();
      },
    });
  }

  #holdFailure(): void {
    const res = this.#res;
    let first = true;
    this.failed = new Promise((resolve) => {
      res.once('close', () => resolve(false));
      this.#valve = new Valve(res, () => {
        const holds = first && res.statusCode >= 500 && this.#valve !== undefined;
        first = false;
        if (holds) this.#pending?.reject(handlerFailed(res.statusCode));
        resolve(holds);
        return holds;
      });
    });
  }

  #runAfterAnswer(): void {
    const res = this.#res;
    const socket = new NullSocket(this.#req.socket);
    this.#nowhere = socket;
    const run = AsyncResource.bind(() => {
      if (this.started || this.#pending === undefined) return;
      if (!this.#answered || !res.writableEnded) return this.#decline();
      this.started = true;
      reopen(this.#req, res, socket, this.#earlier);
      // Nobody reads this response, so a stream that cannot be stored is told to stop.
      this.#record(this.#pending, 'fwd=stale', () => setImmediate(() => socket.destroy()));
      this.#next();
    });
    // A turn later, so that whoever logs the answer has read it.
    if (res.closed) setImmediate(run);
    else res.once('close', () => setImmediate(run));
  }
}

function pending(): Pending {
  const settlers: Omit<Pending, 'promise'> = { resolve() {}, reject() {} };
  const promise = new Promise<Outcome>((resolve, reject) => {
    Object.assign(settlers, { resolve, reject });
  });
  return { promise, ...settlers };
}

function handlerFailed(status: number): TierkeepError {
  return new TierkeepError(HANDLER_FAILED, `The route's handler answered with status ${status}.`);
}
