import type { IncomingHttpHeaders } from 'node:http';
import type { Request, Response } from 'express';
import { parseTtl } from '../../support/duration.js';
import { ignore } from '../../support/errors.js';
import { soon, startTimer, unref } from '../../support/timers.js';
import { invalidOption } from '../../support/validate.js';
import { type Fields, textOf } from '../http/fields.js';
import { ageOf, type Freshness, freshnessOf, initialAgeOf } from '../http/freshness.js';
import { digest } from '../http/keys.js';
import { ABORTED, handlerFailed } from '../http/loads.js';
import { responseBar, varyOf } from '../http/sharing.js';
import type { Settings } from './cache-options.js';
import {
  applyValidators,
  conditionsFor,
  hideValidators,
  restoreValidators,
} from './conditional.js';
import { absorbHead } from './headers.js';
import { bytesOf, type Output, outputOf, setOutput } from './output.js';
import { offerCacheControl, report } from './replay.js';
import {
  chosenTtls,
  editsSince,
  FORMAT,
  type Outcome,
  type StoredResponse,
  variantFor,
} from './stored.js';

/** One run of the handler, as the recorder needs to know it. */
export interface Run {
  readonly req: Request;
  readonly res: Response;
  readonly settings: Settings;
  /** The headers that earlier middleware set. */
  readonly earlier: Fields;
  /** Why the handler runs, as `Cache-Status` says it. */
  readonly reason: string;
  /** Called as soon as the outcome is known, which can be long before the response ends. */
  settle(outcome: Outcome): void;
  /** Called instead for a 5xx, or if one of the user's functions throws. */
  fail(error: unknown): void;
}

type Head = Omit<StoredResponse, 'format' | 'body' | 'created' | 'variant'> & { length: string };

/** Copies a response as it goes to its client. It delays nothing. */
export class ResponseRecorder {
  /** True once something else has taken the response over. */
  abandoned = false;
  readonly #run: Run;
  readonly #output: Output;
  /** As the request arrived: later middleware is free to change its headers. */
  readonly #request: IncomingHttpHeaders;
  /** Undefined once the outcome is known. */
  #chunks: Buffer[] | undefined = [];
  #size = 0;
  #head: Head | undefined;
  #ended = false;
  #writing = false;
  #ttl: number | undefined;
  #freshness: Freshness | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(run: Run) {
    const { req, res } = run;
    this.#run = run;
    this.#output = outputOf(res);
    this.#request = { ...req.headers };
    hideValidators(req);
    setOutput(res, {
      writeHead: (...args) => this.#writeHead(args),
      write: (...args) => this.#write('write', args),
      end: (...args) => this.#write('end', args),
    });
    // Not at once: serverless-http emits `close` inside `end`, before its chunk is recorded.
    res.once('close', () => soon(() => this.#giveUp(ABORTED)));
  }

  /** Leaves the request and the response as they would be without it. */
  abandon(): void {
    this.abandoned = true;
    restoreValidators(this.#run.req, this.#request);
    this.#giveUp('nested');
  }

  #writeHead(args: unknown[]): unknown {
    const { req, res, settings, reason } = this.#run;
    if (res.headersSent || this.abandoned) return this.#output.writeHead.apply(res, args);
    absorbHead(res, args);
    const refusal = this.#judge();
    const head = refusal === undefined ? this.#readHead() : undefined;
    const offered = head !== undefined && offerCacheControl(res, settings.cacheControl);
    report(res, 'MISS', refusal === undefined ? reason : `${reason}; detail=${refusal}`);
    restoreValidators(req, this.#request);
    applyValidators(this.#request, res);
    const result = this.#output.writeHead.call(res, res.statusCode);
    if (head === undefined) this.#giveUp(refusal ?? 'status');
    else this.#confirm(head, offered);
    return result;
  }

  /** Why the response cannot be shared, if its headers show that. */
  #judge(): string | undefined {
    const { req, res, settings } = this.#run;
    if (res.statusCode >= 500) this.#fail(handlerFailed(res.statusCode));
    if (!settings.statuses.has(res.statusCode)) return 'status';
    const bar = responseBar(res.getHeaders());
    if (bar !== undefined) return bar;
    if (res.hasHeader('trailer')) return 'trailers';
    if (Number(res.getHeader('content-length')) > settings.maxBodyBytes) return 'too-large';
    if (settings.staleDefaults !== undefined) {
      const headers = { 'cache-control': settings.cacheControl, ...res.getHeaders() };
      this.#freshness = freshnessOf(res.statusCode, headers, settings.staleDefaults);
      if (this.#freshness === undefined) return 'no-freshness';
    }
    try {
      const verdict: unknown = settings.shouldCache ? settings.shouldCache(req, res) : true;
      if (verdict instanceof Promise) {
        verdict.catch(ignore);
        throw invalidOption('The result of shouldCache', verdict, 'a boolean (it cannot be async)');
      }
      if (!verdict) return 'declined';
      const ttl = settings.ttl?.(req, res) ?? undefined;
      if (ttl !== undefined) this.#ttl = parseTtl(ttl, 'The result of the ttl function');
      return undefined;
    } catch (error) {
      this.#fail(error);
      return 'error';
    }
  }

  #readHead(): Head {
    const { res, earlier } = this.#run;
    const given = res.getHeaders();
    const freshness = this.#freshness;
    const age = freshness ? initialAgeOf(given) : ageOf(given);
    const conditions = freshness && res.statusCode === 200 ? conditionsFor(given) : undefined;
    const headers = editsSince(earlier, res);
    // Caches further on work out the response's lifetime from its `Date`.
    if (freshness && given.date !== undefined) headers.push(['set', 'Date', textOf(given.date)]);
    return {
      status: res.statusCode,
      headers,
      vary: [...varyOf(earlier), ...varyOf(given)],
      etag: textOf(given.etag),
      length: textOf(given['content-length']),
      ...(age > 0 && { age }),
      ...(freshness && { freshness }),
      ...(conditions && { conditions }),
    };
  }

  /** Earlier middleware has had its last word on the headers, and a session's is `Set-Cookie`. */
  #confirm(head: Head, offeredCacheControl: boolean): void {
    const { res, settings } = this.#run;
    const sent = res.getHeaders();
    if (offeredCacheControl && sent['cache-control'] === settings.cacheControl) {
      delete sent['cache-control'];
    }
    const bar = responseBar(sent);
    if (bar !== undefined) this.#giveUp(bar);
    if (this.#chunks === undefined) return;
    // What earlier middleware compresses, it compresses again on a hit.
    const late = varyOf(sent).filter((name) => name !== 'accept-encoding');
    this.#head = { ...head, vary: [...new Set([...head.vary, ...late])].sort() };
    if (this.#ended) this.#finish();
    else this.#timer = unref(startTimer(() => this.#giveUp('too-slow'), settings.maxBodyTime));
  }

  #write(method: 'write' | 'end', args: unknown[]): unknown {
    const { res, settings } = this.#run;
    // An `end` further out may pass its chunk to `write`, which must not record it again.
    if (this.#chunks === undefined || this.#ended || this.#writing) {
      return this.#output[method].apply(res, args);
    }
    let result: unknown;
    this.#writing = true;
    try {
      result = this.#output[method].apply(res, args);
    } finally {
      this.#writing = false;
    }
    const bytes = this.#chunks && bytesOf(args);
    if (bytes !== undefined) this.#chunks?.push(bytes);
    this.#size += bytes?.length ?? 0;
    if (this.#size > settings.maxBodyBytes) this.#giveUp('too-large');
    if (method === 'end') {
      this.#ended = true;
      this.#finish();
      return result;
    }
    // Others wait for this body, so a slow client must not set its pace. `maxBodyBytes` is the bound.
    return this.#chunks === undefined ? result : true;
  }

  #finish(): void {
    const chunks = this.#chunks;
    if (chunks === undefined || this.#head === undefined) return;
    const { etag, length, ...head } = this.#head;
    if (length !== '' && Number(length) !== this.#size) {
      this.#giveUp('truncated');
      return;
    }
    // A small buffer from Node's pool would keep its whole slab alive for as long as it is cached.
    const body = Buffer.allocUnsafeSlow(this.#size);
    chunks.reduce((offset, chunk) => offset + chunk.copy(body, offset), 0);
    this.#stop();
    const stored: StoredResponse = {
      format: FORMAT,
      ...head,
      body,
      etag: etag || `W/"${digest(body)}"`,
      created: Date.now(),
      variant: variantFor(head.vary, this.#request),
    };
    if (this.#ttl !== undefined) chosenTtls.set(stored, this.#ttl);
    this.#run.settle(stored);
  }

  #giveUp(unshared: string): void {
    if (this.#stop()) this.#run.settle({ unshared });
  }

  #fail(error: unknown): void {
    if (this.#stop()) this.#run.fail(error);
  }

  /** Says whether it was still recording. */
  #stop(): boolean {
    const recording = this.#chunks !== undefined;
    this.#chunks = undefined;
    clearTimeout(this.#timer);
    return recording;
  }
}
