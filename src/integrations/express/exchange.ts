import type { Request, Response } from 'express';
import type { CacheView } from '../../cache/view.js';
import type { RawEntry, WrapOptions } from '../../policy/options.js';
import { toError } from '../../support/errors.js';
import { codeOf, HANDLER_FAILED, isRefusal } from '../http/loads.js';
import { asksForReload } from '../http/sharing.js';
import type { Settings } from './cache-options.js';
import { ABORTED, Handler, RELOAD } from './handler.js';
import type { Next } from './middleware.js';
import { replay, report } from './replay.js';
import { isStored, type StoredResponse, type Unshared, variantFor } from './stored.js';

/** The part of a cache or a namespace that responses need. */
export type ResponseCache = Pick<CacheView, 'wrap' | 'getEntry'>;

/** Another variant or an aborted load leads to another lookup. Past this, the handler just runs. */
const MAX_LOOKUPS = 4;

/**
 * One request's way through the cache.
 *
 * What a response varies on is known only once there is one. So the URL's key holds whichever
 * variant came first, and a request that this one does not suit goes on to a key of its own.
 */
export class Exchange {
  readonly handler: Handler;
  readonly #req: Request;
  readonly #res: Response;
  readonly #settings: Settings;
  readonly #arrived = Date.now();

  constructor(req: Request, res: Response, next: Next, settings: Settings) {
    this.handler = new Handler(req, res, next, settings);
    this.#req = req;
    this.#res = res;
    this.#settings = settings;
  }

  /** Never rejects. */
  async serve(cache: ResponseCache, urlKey: string): Promise<void> {
    const { handler } = this;
    let key = urlKey;
    let reason = 'fwd=uri-miss';
    try {
      let options = this.#wrapOptions();
      if (options.forceRefresh) reason = RELOAD;
      for (let lookups = 0; lookups < MAX_LOOKUPS; lookups++) {
        const found = await (this.#req.method === 'HEAD'
          ? peek(cache, key)
          : cache.wrap<unknown>(key, (context) => handler.load(context, reason), options));
        // A handler that runs answers its own client, unless it fails and a stale response can.
        if (handler.started && !(await handler.failed)) return;
        if (!handler.started && (this.#res.destroyed || this.#res.headersSent)) break;

        const { value, expires } = found;
        if (isStored(value)) {
          const variant = variantFor(value.vary, this.#req.headers);
          if (variant === value.variant) return this.#answer(value, expires);
          key = `${urlKey}#vary:${variant}`;
          reason = 'fwd=vary-miss';
        } else if (value !== undefined && !isUnshared(value)) {
          // Something else was stored under this key.
          options = { ...options, forceRefresh: true };
        } else if (value?.unshared !== ABORTED) break;
      }
    } catch (error) {
      // Another request's 5xx is not shared: this one gets its own try.
      if (!handler.started && codeOf(error) !== HANDLER_FAILED) {
        if (isRefusal(error)) this.#res.statusCode = 503;
        return handler.refuse(toError(error));
      }
    }
    handler.proceed(reason);
  }

  #wrapOptions(): WrapOptions & { raw: true } {
    const { wrap, tags, ttl, allowReload } = this.#settings;
    const req = this.#req;
    const forceRefresh = allowReload(req) === true && asksForReload(req.headers);
    if (tags === undefined && ttl === undefined && !forceRefresh) return wrap;
    return {
      ...wrap,
      forceRefresh,
      tags: tags === undefined ? wrap.tags : tags(req),
      ttl: ttl === undefined ? wrap.ttl : () => this.handler.ttl,
    };
  }

  #answer(stored: StoredResponse, expires: number | undefined): void {
    const res = this.#res;
    const left = expires === undefined ? Infinity : expires - Date.now();
    const verdict = left > 0 ? 'HIT' : 'STALE';
    const ttl = left === Infinity ? '' : `; ttl=${Math.floor(left / 1000)}`;
    this.handler.answerWith((failure) => {
      if (failure !== undefined) report(res, verdict, `fwd=stale; fwd-status=${failure}${ttl}`);
      else if (stored.created > this.#arrived) report(res, 'HIT', 'fwd=miss; collapsed');
      else report(res, verdict, `hit${ttl}`);
      replay(stored, this.#req.headers, res, this.#settings.cacheControl);
    });
  }
}

/** A HEAD request reads the cache and never fills it, because its handler need not write a body. */
async function peek(cache: ResponseCache, key: string): Promise<RawEntry<unknown>> {
  const entry = await cache.getEntry(key);
  if (isStored(entry?.value)) return { value: entry.value, expires: entry.expires };
  return { value: { unshared: 'head' }, expires: undefined };
}

function isUnshared(value: unknown): value is Unshared {
  return typeof (value as Partial<Unshared> | null | undefined)?.unshared === 'string';
}
