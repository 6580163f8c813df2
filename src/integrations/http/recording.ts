import { parseTtl } from '../../support/duration.js';
import { ignore } from '../../support/errors.js';
import { startTimer, unref } from '../../support/timers.js';
import { invalidOption } from '../../support/validate.js';
import type { Settings } from './cache-options.js';
import { conditionsFor } from './conditional.js';
import { type Fields, textOf } from './fields.js';
import { ageOf, type Freshness, freshnessOf, initialAgeOf } from './freshness.js';
import type { ResponseHead } from './headers.js';
import { digest } from './keys.js';
import { handlerFailed } from './loads.js';
import { offerCacheControl, report } from './replay.js';
import type { Run } from './route-handler.js';
import { responseBar, varyOf } from './sharing.js';
import { chosenTtls, editsSince, FORMAT, type StoredResponse, variantFor } from './stored.js';

type Head = Omit<StoredResponse, 'format' | 'body' | 'created' | 'variant'> & { length: string };

/** What a handler made, where hooks that run for every request have worked on it since. */
export interface Original {
  readonly head: ResponseHead;
  readonly text?: StoredResponse['text'];
}

/**
 * The copy of one response, and the judge of whether it may be shared. It is stored once `begin` has
 * had the head, `confirm` the headers as they left, and `end` the last of the body, which may come first.
 */
export class Recording<Req, Res> {
  readonly #run: Run;
  readonly #settings: Settings<Req, Res>;
  readonly #request: Fields;
  readonly #earlier: Fields;
  /** Undefined once the outcome is known. */
  #chunks: Buffer[] | undefined = [];
  #size = 0;
  #head: Head | undefined;
  #refusal = 'status';
  #offeredCacheControl = false;
  #confirmed = false;
  #ended = false;
  #ttl: number | undefined;
  #freshness: Freshness | undefined;
  #timer: NodeJS.Timeout | undefined;

  /** `request` has the request's headers as they arrived, and `earlier` those that earlier middleware set. */
  constructor(run: Run, settings: Settings<Req, Res>, request: Fields, earlier: Fields) {
    this.#run = run;
    this.#settings = settings;
    this.#request = request;
    this.#earlier = earlier;
  }

  get wantsBody(): boolean {
    return this.#chunks !== undefined && !this.#ended;
  }

  /**
   * Judges a head, adds the cache's headers to it, and says whether it can be stored. `req` and `res`
   * are for the user's functions. A string as `original` is the reason why there is none.
   */
  begin(head: ResponseHead, req: Req, res: Res, original: Original | string = { head }): boolean {
    const { reason } = this.#run;
    const refusal = this.#judge(head, req, res);
    if (refusal !== undefined || typeof original === 'string') {
      this.#refusal = refusal ?? String(original);
      report(head, 'MISS', `${reason}; detail=${this.#refusal}`);
      return false;
    }
    this.#head = this.#readHead(head, original);
    this.#offeredCacheControl = offerCacheControl(head, this.#settings.cacheControl);
    report(head, 'MISS', reason);
    return true;
  }

  /** Earlier middleware has had its last word on the headers, and a session's is `Set-Cookie`. */
  confirm(sent: Fields): void {
    const head = this.#head;
    const { cacheControl, maxBodyTime } = this.#settings;
    const isOurs = this.#offeredCacheControl && sent['cache-control'] === cacheControl;
    const bar = responseBar(isOurs ? { ...sent, 'cache-control': undefined } : sent);
    if (head === undefined) this.giveUp(this.#refusal);
    else if (bar !== undefined) this.giveUp(bar);
    if (head === undefined || this.#chunks === undefined) return;
    // What earlier middleware compresses, it compresses again on a hit.
    const late = varyOf(sent).filter((name) => name !== 'accept-encoding');
    this.#head = { ...head, vary: [...new Set([...head.vary, ...late])].sort() };
    this.#confirmed = true;
    if (this.#ended) this.#finish();
    else this.#timer = unref(startTimer(() => this.giveUp('too-slow'), maxBodyTime));
  }

  /** Takes `bytes` over. */
  add(bytes: Buffer | undefined): void {
    if (bytes === undefined) return;
    this.#chunks?.push(bytes);
    this.#size += bytes.length;
    if (this.#size > this.#settings.maxBodyBytes) this.giveUp('too-large');
  }

  end(): void {
    this.#ended = true;
    this.#finish();
  }

  giveUp(unshared: string): void {
    if (this.#stop()) this.#run.settle({ unshared });
  }

  fail(error: unknown): void {
    if (this.#stop()) this.#run.fail(error);
  }

  /** Why the response cannot be shared, if its headers show that. */
  #judge(head: ResponseHead, req: Req, res: Res): string | undefined {
    const settings = this.#settings;
    const { statusCode } = head;
    if (statusCode >= 500) this.fail(handlerFailed(statusCode));
    if (!settings.statuses.has(statusCode)) return 'status';
    const given = head.getHeaders();
    const bar = responseBar(given);
    if (bar !== undefined) return bar;
    if (given.trailer !== undefined) return 'trailers';
    if (Number(given['content-length']) > settings.maxBodyBytes) return 'too-large';
    if (settings.staleDefaults !== undefined) {
      const headers = { 'cache-control': settings.cacheControl, ...given };
      this.#freshness = freshnessOf(statusCode, headers, settings.staleDefaults);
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
      this.fail(error);
      return 'error';
    }
  }

  #readHead(res: ResponseHead, { head: own, text }: Original): Head {
    const given = res.getHeaders();
    const freshness = this.#freshness;
    const age = freshness ? initialAgeOf(given) : ageOf(given);
    const conditions = freshness && res.statusCode === 200 ? conditionsFor(given) : undefined;
    const headers = editsSince(this.#earlier, own);
    // Caches further on work out the response's lifetime from its `Date`.
    if (freshness && given.date !== undefined) headers.push(['set', 'Date', textOf(given.date)]);
    return {
      status: res.statusCode,
      headers,
      vary: [...varyOf(this.#earlier), ...varyOf(own.getHeaders())],
      etag: textOf(given.etag),
      length: textOf(own.getHeader('content-length')),
      ...(age > 0 && { age }),
      ...(freshness && { freshness }),
      ...(conditions && { conditions }),
      ...(text && { text }),
    };
  }

  #finish(): void {
    const chunks = this.#chunks;
    if (chunks === undefined || this.#head === undefined || !this.#confirmed) return;
    const { etag, length, ...head } = this.#head;
    if (length !== '' && Number(length) !== this.#size) {
      this.giveUp('truncated');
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

  /** Says whether it was still recording. */
  #stop(): boolean {
    const recording = this.#chunks !== undefined;
    this.#chunks = undefined;
    clearTimeout(this.#timer);
    return recording;
  }
}
