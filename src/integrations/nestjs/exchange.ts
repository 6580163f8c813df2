import { once } from 'node:events';
import { type CallHandler, HttpException, ServiceUnavailableException } from '@nestjs/common';
import { type Observable, of, throwError } from 'rxjs';
import type { LoadContext, WrapOptions } from '../../policy/options.js';
import { ignore, TierkeepError } from '../../support/errors.js';
import type { Fields } from '../http/fields.js';
import { digest } from '../http/keys.js';
import {
  ABORTED,
  codeOf,
  HANDLER_FAILED,
  isRefusal,
  isUnshared,
  type Unshared,
  watchRun,
} from '../http/loads.js';
import { refreshOf } from '../http/refresh-mark.js';
import { RefreshRequest } from '../http/refresh-request.js';
import { responseBar, variantOf, varyOf } from '../http/sharing.js';
import { type RouteCall, wrapRoute } from '../http/wrap-route.js';
import { type HandlerRun, runHandler } from './handler-run.js';
import { type Http, isSent, rawRequestOf } from './platform.js';
import type { ResultCodec } from './result-codec.js';
import { ResultSnapshot } from './result-snapshot.js';
import { whenSent } from './sent-response.js';
import {
  isStoredResult,
  randomId,
  resultOf,
  type StoredResult,
  toStoredResult,
} from './stored-result.js';

export interface Route {
  readonly cache: RouteCall['cache'];
  readonly key: string;
  /** What must match besides the key, such as the host. */
  readonly identity: string;
  readonly options: WrapOptions;
  readonly codec: ResultCodec;
  readonly http: Http | undefined;
  /** GraphQL reads a result field by field, where other transports send its JSON. */
  readonly isGraphql: boolean;
  readonly next: CallHandler;
}

export interface Answer {
  /** The cached result, or undefined if the handler answers. */
  readonly hit?: unknown;
  readonly output: Observable<unknown>;
}

const BAD_OPTION = /^INVALID_(OPTION|DURATION)$/;
/** The route's key, its variant, this process's own entry for that, and a reload of it. */
const MAX_LOOKUPS = 4;

/** Sets this process's own entries apart from those of others. */
let processId: string | undefined;
/** A handler's error can have one of our codes too, from a limiter or a cache of its own. */
const thrownByHandlers = new WeakSet<object>();

/** Finds one request's answer: a stored result that it may share, or else its handler's. */
export class Exchange {
  readonly #route: Route;
  readonly #usualStatus: number | undefined;
  /** Gives the request its answer. Only the first call counts. */
  #respond: (answer: Answer) => void = ignore;
  /** This request's own run of the handler, from the moment it starts. */
  #running: Promise<HandlerRun> | undefined;
  #run: HandlerRun | undefined;
  #failure: { error: unknown } | undefined;
  #closed = false;

  constructor(route: Route) {
    this.#route = route;
    this.#usualStatus = route.http?.response.statusCode;
  }

  /** The request's own run answers it before the load ends, since the load waits for the response. */
  answer(): Promise<Answer> {
    return new Promise((resolve, reject) => {
      this.#respond = resolve;
      this.#consultCache().then((answer) => answer && resolve(answer), reject);
    });
  }

  /** The request has its answer, or nobody waits for one any more. A stream stops. */
  close(): void {
    this.#closed = true;
    this.#run?.stop();
  }

  /** Undefined if the request's own run has answered it. */
  async #consultCache(): Promise<Answer | undefined> {
    const { key, options, next } = this.#route;
    try {
      const answer = await this.#lookUp(key, options, 1);
      if (answer !== undefined) return answer;
    } catch (error) {
      if (this.#failure?.error !== error) this.#rethrowIfOurs(error);
      await this.#running?.catch(ignore);
    }
    if (this.#run !== undefined) return undefined;
    const failure = this.#failure;
    if (failure !== undefined) return { output: throwError(() => failure.error) };
    // Another request's error or private answer says nothing about this one.
    return { output: next.handle() };
  }

  async #lookUp(key: string, options: WrapOptions, count: number): Promise<Answer | undefined> {
    const { cache, key: routeKey, codec, http } = this.#route;
    const request = rawRequestOf(http);
    let context: LoadContext | undefined;
    const load = (given: LoadContext) => {
      context = given;
      return this.#load();
    };
    const refresh = refreshOf(request);
    const copy = RefreshRequest.of(request);
    const call = { cache, key, routeKey, options, refresh, copy, load };
    const { value: stored } = await wrapRoute(call);
    // A stale result stands in for this request's own run only if that fails or is timed out.
    if (context !== undefined && this.#run === undefined && !context.signal.aborted) {
      await Promise.race([this.#running?.catch(ignore), once(context.signal, 'abort')]);
    }
    if (this.#run !== undefined || stored === undefined) return undefined;

    // A request whose handler has failed does not run it again under another key.
    const again = (other: string, own = options) =>
      count < MAX_LOOKUPS && !this.#running ? this.#lookUp(other, own, count + 1) : undefined;
    const reload = () => again(key, { ...options, forceRefresh: true });
    if (isUnshared(stored)) {
      return stored.unshared === ABORTED && count === 1 ? again(key) : undefined;
    }
    // A bare value has lost its classes, and could be anyone's.
    if (!isStoredResult(stored)) return reload();

    const variant = this.#variantOf(stored.vary);
    const prefix = `${routeKey}#${stored.id}:`;
    if (variant !== stored.variant) return again(prefix + variant);
    const hit = resultOf(stored, codec);
    if (hit !== undefined) return { hit, output: of(hit) };
    // Most often it has a class that is new here, and one run teaches that for all the route's keys.
    processId ??= randomId();
    return key.endsWith(processId) ? reload() : again(prefix + processId);
  }

  /** Undefined drops the entry that the load was to replace. */
  async #load(): Promise<StoredResult | Unshared | undefined> {
    const { next, codec, http } = this.#route;
    if (this.#isOver()) return { unshared: ABORTED };
    this.#failure = undefined;
    const started = runHandler(next.handle());
    let run: HandlerRun;
    try {
      this.#running = this.#whileClientStays(started);
      run = await this.#running;
    } catch (error) {
      started.then((late) => late.stop(), ignore);
      this.#failure = { error };
      if (error instanceof Object) thrownByHandlers.add(error);
      // A 404 is an answer: it is not retried, covered with a stale one or held against a circuit.
      if (error instanceof HttpException && error.getStatus() < 500) return undefined;
      throw error;
    }
    this.#run = run;
    if (this.#closed) run.stop();
    this.#respond({ output: run.output });
    // The request ended some other way, so its headers say nothing about this result.
    if (this.#isOver()) return { unshared: ABORTED };
    if (http && http.response.statusCode !== this.#usualStatus) return undefined;
    const snapshot = ResultSnapshot.take(run.value, codec);
    return snapshot && this.#toStored(snapshot, run.value);
  }

  async #toStored(
    snapshot: ResultSnapshot,
    result: unknown,
  ): Promise<StoredResult | Unshared | undefined> {
    const { http, isGraphql } = this.#route;
    const sending = http && whenSent(http);
    if (http === undefined || sending === undefined) {
      const audience = { vary: [], variant: this.#variantOf([]) };
      return toStoredResult(snapshot, isGraphql ? undefined : result, audience);
    }
    const early = http.response.getHeaders();
    if (responseBar(early) !== undefined) return undefined;
    const earlyVary = varyOf(early);
    const sent = await this.#whileClientStays(sending).catch(ignore);
    if (!sent) return { unshared: ABORTED };
    if (sent.status >= 400 || responseBar(sent.headers) !== undefined) return undefined;
    const vary = varyOfResult(earlyVary, sent.headers);
    return toStoredResult(snapshot, sent.body, { vary, variant: this.#variantOf(vary) });
  }

  #isOver(): boolean {
    const { http } = this.#route;
    return this.#closed || (http !== undefined && isSent(http.response));
  }

  /** Settles as `work` does, or rejects if it is still pending when its client is found gone. */
  #whileClientStays<T>(work: Promise<T>): Promise<T> {
    const hasClient = () => !this.#closed && !this.#route.http?.request.socket?.destroyed;
    return new Promise((resolve, reject) => {
      work.then(resolve, reject);
      watchRun(work, hasClient, () => {
        const message = "The route's handler did not answer, and its client has gone.";
        reject(new TierkeepError(HANDLER_FAILED, message));
      });
    });
  }

  #variantOf(vary: readonly string[]): string {
    const { identity, http } = this.#route;
    return digest(identity + variantOf(vary, http?.request.headers ?? {}));
  }

  #rethrowIfOurs(error: unknown): void {
    if (thrownByHandlers.has(error as object)) return;
    if (BAD_OPTION.test(String(codeOf(error)))) throw error;
    if (!isRefusal(error)) return;
    throw this.#route.http ? new ServiceUnavailableException(undefined, { cause: error }) : error;
  }
}

/** Compression adds `Accept-Encoding` as the response leaves. It changes the bytes, not the result. */
function varyOfResult(earlyVary: string[], sentHeaders: Fields): string[] {
  const late = varyOf(sentHeaders).filter((name) => name !== 'accept-encoding');
  return [...new Set([...earlyVary, ...late])].sort();
}
