import type { IncomingHttpHeaders } from 'node:http';
import type { Request, Response } from 'express';
import { ignore } from '../../support/errors.js';
import { startTimer } from '../../support/timers.js';
import { invalidOption } from '../../support/validate.js';
import { type Fields, textOf } from '../http/fields.js';
import { digest } from '../http/keys.js';
import { responseBar, varyOf } from '../http/sharing.js';
import type { Settings } from './cache-options.js';
import { applyValidators, hideValidators, restoreValidators } from './conditional.js';
import { absorbHead } from './headers.js';
import { bytesOf, type Output, outputOf, setOutput } from './output.js';
import { offerCacheControl, report } from './replay.js';
import { editsSince, FORMAT, type Outcome, type StoredResponse, variantFor } from './stored.js';

/** One run of the handler, as the recorder needs to know it. */
export interface Run {
  readonly req: Request;
  readonly res: Response;
  readonly settings: Settings;
  /** The headers that earlier middleware set. */
  readonly earlier: Fields;
  /** Request headers that the response is known to depend on, whether or not it says so. */
  readonly vary: readonly string[];
  /** Why the handler runs, as `Cache-Status` says it. */
  readonly reason: string;
  /** Called with the response's headers, if they show that it can be shared. */
  accepted(): void;
  /** Called as soon as the outcome is known, which can be long before the response ends. */
  settle(outcome: Outcome): void;
  /** Called instead for a 5xx, or with what one of the user's functions threw. */
  fail(statusOrError: unknown): void;
}

type Head = Pick<StoredResponse, 'status' | 'headers' | 'vary'> & { etag: string; length: string };

/** Copies a response as it goes to its client. It delays nothing. */
export class Recorder {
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
  #abandoned = false;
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
    res.once('close', () => this.#giveUp('aborted'));
  }

  /** Leaves the request and the response as they would be without it. */
  abandon(): void {
    this.#abandoned = true;
    restoreValidators(this.#run.req, this.#request);
    this.#giveUp('nested');
  }

  #writeHead(args: unknown[]): unknown {
    const { req, res, settings, reason } = this.#run;
    if (res.headersSent || this.#abandoned) return this.#output.writeHead.apply(res, args);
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
    if (res.statusCode >= 500) this.#fail(res.statusCode);
    if (!settings.statuses.has(res.statusCode)) return 'status';
    const bar = responseBar(res.getHeaders());
    if (bar !== undefined) return bar;
    if (res.hasHeader('trailer')) return 'trailers';
    if (Number(res.getHeader('content-length')) > settings.maxBodyBytes) return 'too-large';
    try {
      const verdict: unknown = settings.shouldCache ? settings.shouldCache(req, res) : true;
      if (verdict instanceof Promise) {
        verdict.catch(ignore);
        throw invalidOption('The result of shouldCache', verdict, 'a boolean (it cannot be async)');
      }
      if (!verdict) return 'declined';
      this.#run.accepted();
      return undefined;
    } catch (error) {
      this.#fail(error);
      return 'error';
    }
  }

  #readHead(): Head {
    const { res, earlier, vary } = this.#run;
    return {
      status: res.statusCode,
      headers: editsSince(earlier, res),
      vary: [...vary, ...varyOf(earlier), ...varyOf(res.getHeaders())],
      etag: textOf(res.getHeader('etag')),
      length: textOf(res.getHeader('content-length')),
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
    else this.#timer = startTimer(() => this.#giveUp('too-slow'), settings.maxBodyTime).unref();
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
    this.#run.settle({
      format: FORMAT,
      ...head,
      body,
      etag: etag || `W/"${digest(body)}"`,
      created: Date.now(),
      variant: variantFor(head.vary, this.#request),
    });
  }

  #giveUp(unshared: string): void {
    if (this.#stop()) this.#run.settle({ unshared });
  }

  #fail(statusOrError: unknown): void {
    if (this.#stop()) this.#run.fail(statusOrError);
  }

  /** Says whether it was still recording. */
  #stop(): boolean {
    const recording = this.#chunks !== undefined;
    this.#chunks = undefined;
    clearTimeout(this.#timer);
    return recording;
  }
}
