import type { Context, Next } from 'hono';
import { HTTPException } from 'hono/http-exception';
import { ignore } from '../../support/errors.js';
import { startTimer, unref } from '../../support/timers.js';
import type { Settings } from '../http/cache-options.js';
import { applyValidators } from '../http/conditional.js';
import type { Fields } from '../http/fields.js';
import { appendMember, DraftHead, type ResponseHead } from '../http/headers.js';
import { ABORTED, handlerFailed } from '../http/loads.js';
import { Recording } from '../http/recording.js';
import { markOn, type Refresh, type RequestCopy } from '../http/refresh-mark.js';
import { report } from '../http/replay.js';
import type { Incoming } from '../http/request-key.js';
import { questionFor, renewHead } from '../http/revalidation.js';
import { RouteHandler, type Run, type WriteHead } from '../http/route-handler.js';
import { hasBody } from '../http/sharing.js';
import type { StoredResponse } from '../http/stored.js';
import { recorderOf, tapOrRead } from '../http/web-body.js';
import { onLastWord } from './last-word.js';
import { amend, type Body, fieldsOf, headOf, respond, setValidators } from './messages.js';
import { RefreshRequest } from './refresh.js';
import { waitUntil } from './runtime.js';

/** How long earlier middleware may work on a response before it is given up. */
const MAX_TIME_TO_LEAVE = 10_000;

/** What `cacheResponse` knows of one request. */
export interface Visit {
  readonly c: Context;
  readonly next: Next;
  readonly incoming: Incoming;
  /** The headers that earlier middleware set. */
  readonly earlier: Fields;
  readonly settings: Settings<Context, Response>;
  /** Lets the middleware return, once `c.res` is what the client is to get. */
  done(): void;
  /** Has the middleware throw. */
  fail(error: unknown): void;
}

/** The middleware and the handler that follow `cacheResponse`. */
export class HonoHandler extends RouteHandler {
  /** Settles once the request's way through the cache is over, which can be after its response. */
  serving: Promise<void> | undefined;
  protected heldStatus: number | undefined;
  readonly #visit: Visit;
  #recording: Recording<Context, Response> | undefined;
  #abandoned = false;
  #mayHold = true;
  #sendHeld: (() => void) | undefined;

  constructor(visit: Visit) {
    super();
    this.#visit = visit;
  }

  get refresh(): Refresh | undefined {
    return markOn(this.#visit.c);
  }

  get copy(): RequestCopy | undefined {
    const { c, incoming } = this.#visit;
    return hasBody(incoming.headers) ? undefined : new RefreshRequest(c);
  }

  /** Nothing else can answer, and Hono wants a response even for a client that has left. */
  get isTooLate(): boolean {
    return false;
  }

  protected get hasClient(): boolean {
    return !this.#visit.c.req.raw.signal.aborted;
  }

  answerWith(stored: StoredResponse, writeHead: WriteHead): void {
    const { c, earlier, incoming, done } = this.#visit;
    const failure = this.heldStatus;
    if (failure !== undefined) c.res.body?.cancel().catch(ignore);
    this.heldStatus = undefined;
    this.started = true;
    const head = new DraftHead(200, { ...earlier });
    this.#addVary(head);
    const sendsBody = writeHead(head, failure) && stored.status !== 205;
    // Otherwise the server counts the bytes, which earlier middleware may yet change.
    if (sendsBody && incoming.method === 'HEAD')
      head.setHeader('Content-Length', `${stored.body.length}`);
    respond(c, head, sendsBody ? stored.body : null);
    done();
  }

  refuse(error: Error, status: number | undefined): void {
    const { message } = error;
    this.#visit.fail(status === 503 ? new HTTPException(status, { message, cause: error }) : error);
  }

  /** Stops recording, because a `cacheResponse` nearer to the handler has taken the response over. */
  abandon(): void {
    if (this.#recording === undefined) return;
    this.#abandoned = true;
    setValidators(this.#visit.c, this.#visit.incoming.headers);
    this.#recording.giveUp('nested');
  }

  protected run(run: Run): void {
    const { c, incoming, earlier, settings, done, fail } = this.#visit;
    if (!this.hasClient) {
      run.settle({ unshared: ABORTED });
      respond(c, new DraftHead(499, {}), null);
      done();
      return;
    }
    const recording = new Recording(run, settings, incoming.headers, earlier);
    this.#recording = recording;
    c.req.raw.signal.addEventListener('abort', () => recording.giveUp(ABORTED));
    // Later, because `serving` is not known yet if the load has started at once.
    waitUntil(
      c,
      Promise.resolve().then(() => this.serving),
    );
    const answer = this.#ask(run);
    if (run.stale !== undefined)
      this.failed = answer.then(
        () => this.heldStatus !== undefined,
        () => false,
      );
    answer
      .then(() => this.#untilReleased())
      .then(() => this.#record(recording))
      .then(done, (error) => {
        recording.giveUp(ABORTED);
        fail(error);
      });
  }

  protected pass(reason: string): void {
    const { c, next, done, fail } = this.#visit;
    const label = (head: ResponseHead) => {
      this.#addVary(head);
      if (head.getHeader('x-cache') === undefined) report(head, 'MISS', reason);
    };
    next()
      .then(() => amend(c, label))
      .then(done, fail);
  }

  protected release(): void {
    this.#mayHold = false;
    this.heldStatus = undefined;
    this.#sendHeld?.();
  }

  /** Runs the handler. Its 304 renews the stale response, and its 5xx is held back for that. */
  async #ask({ stale, fail }: Run): Promise<void> {
    const { c, next, incoming, earlier } = this.#visit;
    const question = questionFor(stale, incoming.headers);
    setValidators(c, question);
    // Once this has been called, `c.text` names its type, and does not leave that to the runtime.
    c.header('X-Cache', undefined);
    await next().finally(() => setValidators(c, incoming.headers));
    if (stale === undefined || this.#abandoned || !c.finalized) return;
    const { status } = c.res;
    if (status === 304 && question !== undefined) {
      const head = headOf(c.res);
      renewHead(stale, head, earlier);
      respond(c, head, stale.body);
    } else if (status >= 500 && this.#mayHold) {
      this.heldStatus = status;
      fail(handlerFailed(status));
    }
  }

  /** Never resolves if the stale response takes the place of what is held. */
  #untilReleased(): Promise<void> | undefined {
    if (this.heldStatus === undefined) return undefined;
    return new Promise((send) => {
      this.#sendHeld = send;
    });
  }

  async #record(recording: Recording<Context, Response>): Promise<void> {
    const { c, incoming, settings } = this.#visit;
    if (this.#abandoned) return amend(c, (head) => this.#addVary(head));
    // With no response Hono is about to throw, and a WebSocket's cannot be made again.
    if (!c.finalized || c.res.status < 200) return recording.giveUp('status');
    const response = c.res;
    const head = headOf(response);
    this.#addVary(head);
    const mayStore = recording.begin(head, c, response);
    let body: Body = response.body;
    if (!mayStore) recording.confirm(head.fields);
    else if (body === null) recording.end();
    else body = await tapOrRead(body, recorderOf(recording), settings.maxBodyBytes);

    const isCurrent = applyValidators(incoming.headers, head);
    if (isCurrent && body instanceof ReadableStream) {
      const unsent = body;
      // It is still being recorded.
      void this.serving?.then(() => unsent.cancel()).catch(ignore);
    }
    respond(c, head, isCurrent ? null : body, isCurrent ? undefined : response.statusText);
    if (!mayStore) return;
    const timer = unref(startTimer(() => recording.giveUp('too-slow'), MAX_TIME_TO_LEAVE));
    onLastWord(c, ({ headers }) => {
      clearTimeout(timer);
      recording.confirm(fieldsOf(headers));
    });
  }

  #addVary(head: ResponseHead): void {
    for (const name of this.#visit.settings.rules.vary) appendMember(head, 'Vary', name);
  }
}
