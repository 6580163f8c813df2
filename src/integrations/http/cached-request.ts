import type { CacheView } from '../../cache/view.js';
import type { LoadContext, RawEntry, WrapOptions } from '../../policy/options.js';
import { toError } from '../../support/errors.js';
import type { Settings } from './cache-options.js';
import { urlTagOf } from './header-rules.js';
import { ABORTED, codeOf, HANDLER_FAILED, isRefusal, isUnshared } from './loads.js';
import { replay, report } from './replay.js';
import type { Incoming } from './request-key.js';
import { RELOAD, type RouteHandler } from './route-handler.js';
import { asksForReload } from './sharing.js';
import { isStored, type StoredResponse, variantFor } from './stored.js';
import { wrapRoute } from './wrap-route.js';

/** The part of a cache or a namespace that responses need. `ttl: 'headers'` needs `invalidateTags`. */
export type ResponseCache = Pick<CacheView, 'wrap' | 'getEntry'> &
  Partial<Pick<CacheView, 'invalidateTags'>>;

/** Another variant or an aborted load leads to another lookup. Past this, the handler just runs. */
const MAX_LOOKUPS = 4;

/**
 * One request's way through the cache.
 *
 * What a response varies on is known only once there is one. So the URL's key holds whichever
 * variant came first, and a request that this one does not suit goes on to a key of its own.
 */
export class CachedRequest<Req, Res> {
  readonly #handler: RouteHandler;
  readonly #req: Req;
  readonly #incoming: Incoming;
  readonly #settings: Settings<Req, Res>;
  readonly #arrived = Date.now();

  constructor(req: Req, incoming: Incoming, handler: RouteHandler, settings: Settings<Req, Res>) {
    this.#handler = handler;
    this.#req = req;
    this.#incoming = incoming;
    this.#settings = settings;
  }

  /** Never rejects. */
  async serve(cache: ResponseCache, routeKey: string): Promise<void> {
    const handler = this.#handler;
    const { refresh, copy } = handler;
    const request = this.#incoming;
    let key = routeKey;
    let reason = 'fwd=uri-miss';
    const load = (context: LoadContext) => handler.load(context, reason);
    try {
      let options = this.#wrapOptions();
      if (options.forceRefresh) reason = RELOAD;
      for (let lookups = 0; lookups < MAX_LOOKUPS; lookups++) {
        const { value, expires } = await (request.method === 'HEAD'
          ? peek(cache, key)
          : wrapRoute({ cache, key, routeKey, options, refresh, copy, load, isStale }));
        // A handler that runs answers its own client, unless it fails and a stale response can.
        if (handler.started && !(await handler.failed)) return;
        if (!handler.started && handler.isTooLate) return;

        if (!isStored(value)) {
          const isForeign = value !== undefined && !isUnshared(value);
          if (isForeign) options = { ...options, forceRefresh: true };
          else if (value?.unshared !== ABORTED) break;
          continue;
        }
        const variant = variantFor(value.vary, request.headers);
        if (variant !== value.variant) {
          key = `${routeKey}#vary:${variant}`;
          reason = 'fwd=vary-miss';
        } else if (this.#mayUse(value, expires)) {
          return this.#answer(value, expires);
        } else {
          if (handler.started || request.method === 'HEAD') break;
          options = { ...options, forceRefresh: true };
          reason = 'fwd=stale';
        }
      }
    } catch (error) {
      // Another request's 5xx is not shared: this one gets its own try.
      if (!handler.started && codeOf(error) !== HANDLER_FAILED) {
        handler.started = true;
        return handler.refuse(toError(error), isRefusal(error) ? 503 : undefined);
      }
    }
    handler.proceed(reason);
  }

  #wrapOptions(): WrapOptions {
    const { wrap, tags, allowReload, staleDefaults, rules } = this.#settings;
    const req = this.#req;
    const incoming = this.#incoming;
    const forceRefresh = allowReload(req) === true && asksForReload(incoming.headers);
    if (tags === undefined && staleDefaults === undefined && !forceRefresh) return wrap;
    const own = tags === undefined ? wrap.tags : tags(req);
    // Anything but a list is left for `wrap` to refuse.
    const addsUrl = staleDefaults !== undefined && (own === undefined || Array.isArray(own));
    return {
      ...wrap,
      forceRefresh,
      tags: addsUrl ? [...(own ?? []), urlTagOf(incoming, rules)] : own,
    };
  }

  /** `wrap` has applied the route's stale windows. A response with windows of its own can be stricter. */
  #mayUse({ freshness, created }: StoredResponse, expires: number | undefined): boolean {
    if (freshness === undefined || created > this.#arrived) return true;
    const now = Date.now();
    const staleFor = now - created - freshness.freshFor;
    if (staleFor < freshness.staleWhileRevalidate) return true;
    // `wrap` gives an expired entry only in place of a load that failed or took too long.
    const afterFailure = this.#handler.started || (expires !== undefined && expires <= now);
    return afterFailure && staleFor < freshness.staleIfError;
  }

  #answer(stored: StoredResponse, expires = Infinity): void {
    const { freshness, created } = stored;
    const left = (freshness ? created + freshness.freshFor : expires) - Date.now();
    const verdict = left > 0 ? 'HIT' : 'STALE';
    const ttl = left === Infinity ? '' : `; ttl=${Math.floor(left / 1000)}`;
    this.#handler.answerWith(stored, (res, failure) => {
      if (failure !== undefined) report(res, verdict, `fwd=stale; fwd-status=${failure}${ttl}`);
      else if (created > this.#arrived) report(res, 'HIT', 'fwd=miss; collapsed');
      else report(res, verdict, `hit${ttl}`);
      return replay(stored, this.#incoming.headers, res, this.#settings.cacheControl);
    });
  }
}

function isStale(value: unknown): boolean {
  if (!isStored(value) || value.freshness === undefined) return false;
  return value.created + value.freshness.freshFor <= Date.now();
}

/** A HEAD request reads the cache and never fills it, because its handler need not write a body. */
async function peek(cache: ResponseCache, key: string): Promise<RawEntry<unknown>> {
  const entry = await cache.getEntry(key);
  if (isStored(entry?.value)) return { value: entry.value, expires: entry.expires };
  return { value: { unshared: 'head' }, expires: undefined };
}
