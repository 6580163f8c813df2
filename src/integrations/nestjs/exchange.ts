import { randomBytes } from 'node:crypto';
import { type CallHandler, HttpException, ServiceUnavailableException } from '@nestjs/common';
import { type Observable, of, throwError } from 'rxjs';
import type { CacheView } from '../../cache/view.js';
import type { WrapOptions } from '../../policy/options.js';
import { ignore, TierkeepError } from '../../support/errors.js';
import { digest } from '../http/keys.js';
import { codeOf, HANDLER_FAILED, isRefusal, watchRun } from '../http/loads.js';
import { responseBar, variantOf, varyOf } from '../http/sharing.js';
import { type HandlerRun, runHandler } from './handler-run.js';
import { type Http, isSent } from './platform.js';
import type { ResultCodec } from './result-codec.js';

/** What a route's key holds. */
interface StoredResult {
  readonly nestjs: 1;
  /** Random. The keys of other variants hold it, so deleting this entry puts them out of reach. */
  readonly id: string;
  /** The request headers that the result depends on. */
  readonly vary: readonly string[];
  /** A hash of those headers' values and of the route's `identity`. */
  readonly variant: string;
  readonly text: string;
}

export interface Route {
  readonly cache: CacheView;
  readonly key: string;
  /** What must match besides the key, such as the host. */
  readonly identity: string;
  readonly options: WrapOptions;
  readonly codec: ResultCodec;
  readonly http: Http | undefined;
  readonly next: CallHandler;
}

export interface Answer {
  /** The cached result, or undefined if the handler answers. */
  readonly hit?: unknown;
  readonly output: Observable<unknown>;
}

const MISTAKES = /^INVALID_(OPTION|DURATION)$/;
/** The route's key, then its variant, then this process's copy of that. */
const MAX_LOOKUPS = 3;
const THIS_PROCESS = randomBytes(9).toString('base64url');

/** Results that their text cannot rebuild, for as long as their entry stays in the process. */
const originals = new WeakMap<StoredResult, unknown>();
/** A handler's error can have one of our codes too, from a limiter or a cache of its own. */
const thrownByHandlers = new WeakSet<object>();

/** One request's dealings with the cache. It is served another's result only if that is its own too. */
export class Exchange {
  readonly #route: Route;
  readonly #status: number | undefined;
  /** This request's own run of the handler, and what that gave the cache. */
  #own: { run: HandlerRun; stored: StoredResult | undefined } | undefined;
  #failure: { error: unknown } | undefined;
  #closed = false;

  constructor(route: Route) {
    this.#route = route;
    this.#status = route.http?.response.statusCode;
  }

  async answer(): Promise<Answer> {
    const { key, options, next } = this.#route;
    try {
      const answer = await this.#lookUp(key, options, 1);
      if (answer !== undefined) return answer;
    } catch (error) {
      if (this.#failure?.error !== error) this.#rethrowIfOurs(error);
    }
    const failure = this.#failure;
    if (failure !== undefined) return { output: throwError(() => failure.error) };
    // Another request's error or private answer says nothing about this one.
    return { output: this.#own?.run.output ?? next.handle() };
  }

  /** The client has its answer or has gone. A load goes on for the cache, but a stream stops. */
  close(): void {
    this.#closed = true;
    this.#own?.run.stop();
  }

  async #lookUp(key: string, options: WrapOptions, count: number): Promise<Answer | undefined> {
    const stored = await this.#route.cache.wrap<unknown>(key, () => this.#load(), options);
    if (stored === undefined || stored === this.#own?.stored) return undefined;
    const again = (other: string, own = options) =>
      // With a run of its own behind it, a second would run the handler twice for one request.
      count < MAX_LOOKUPS && !this.#own && !this.#failure
        ? this.#lookUp(other, own, count + 1)
        : undefined;
    // A bare value has lost its classes, and could be anyone's.
    if (!isStoredResult(stored)) return again(key, { ...options, forceRefresh: true });

    const variant = this.#variantOf(stored.vary);
    const beside = `${this.#route.key}#${stored.id}:`;
    if (variant !== stored.variant) return again(beside + variant);
    // A copy for each request, because an outer interceptor may write its user's data into it.
    const hit = originals.get(stored) ?? this.#route.codec.decode(stored.text);
    // It has a class that is new here. One run of the handler teaches it, for every key of the route.
    if (hit === undefined) return again(beside + THIS_PROCESS);
    return { hit, output: of(hit) };
  }

  async #load(): Promise<StoredResult | undefined> {
    this.#failure = undefined;
    try {
      const run = await this.#run();
      if (this.#closed) run.stop();
      this.#own = { run, stored: this.#toStored(run.value) };
      return this.#own.stored;
    } catch (error) {
      this.#failure = { error };
      if (error instanceof Object) thrownByHandlers.add(error);
      // A 404 is an answer: it is not retried, covered with a stale one or held against a circuit.
      if (error instanceof HttpException && error.getStatus() < 500) return undefined;
      throw error;
    }
  }

  #run(): Promise<HandlerRun> {
    const { next, http } = this.#route;
    const hasClient = () => !this.#closed && !http?.request.socket?.destroyed;
    return new Promise((resolve, reject) => {
      const running = runHandler(next.handle());
      running.then(resolve, reject);
      watchRun(running, hasClient, () => {
        running.then((late) => late.stop(), ignore);
        const message = "The route's handler did not answer, and its client has gone.";
        reject(new TierkeepError(HANDLER_FAILED, message));
      });
    });
  }

  #toStored(result: unknown): StoredResult | undefined {
    if (result === undefined || result === null || !this.#isShareable()) return undefined;
    const { codec, http } = this.#route;
    const text = codec.encode(result);
    if (text === undefined) return undefined;
    const vary = http ? varyOf(http.response.getHeaders()) : [];
    const id = randomBytes(9).toString('base64url');
    const stored = { nestjs: 1, id, vary, variant: this.#variantOf(vary), text } as const;
    if (codec.losesState) originals.set(stored, result);
    return stored;
  }

  #isShareable(): boolean {
    const response = this.#route.http?.response;
    if (response === undefined) return true;
    const status = response.statusCode;
    // A hit gets the route's usual status. A refresh may find that its request was sent a 304.
    const usual = status === this.#status || (status === 304 && isSent(response));
    return usual && responseBar(response.getHeaders()) === undefined;
  }

  #variantOf(vary: readonly string[]): string {
    const { identity, http } = this.#route;
    return digest(identity + variantOf(vary, http?.request.headers ?? {}));
  }

  #rethrowIfOurs(error: unknown): void {
    if (thrownByHandlers.has(error as object)) return;
    if (MISTAKES.test(String(codeOf(error)))) throw error;
    if (!isRefusal(error)) return;
    throw this.#route.http ? new ServiceUnavailableException(undefined, { cause: error }) : error;
  }
}

export function isStoredResult(value: unknown): value is StoredResult {
  const { nestjs, id, vary, text } = (value ?? {}) as Partial<StoredResult>;
  return nestjs === 1 && typeof id === 'string' && Array.isArray(vary) && typeof text === 'string';
}
