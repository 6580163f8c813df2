import type { Request, Response } from 'express';
import { bypassReason, reportBypass } from '../http/bypass.js';
import { type ResponseCacheOptions, readSettings } from '../http/cache-options.js';
import { CachedRequest, type ResponseCache } from '../http/cached-request.js';
import { tagsWrittenBy } from '../http/header-rules.js';
import { appendMember } from '../http/headers.js';
import { keyOf } from '../http/request-key.js';
import { checkShape } from '../http/shape.js';
import { invalidateOn } from './invalidate-on.js';
import { type Middleware, middleware } from './middleware.js';
import { ExpressHandler } from './route-handler.js';
import { shareShapes } from './shapes.js';

export interface CacheResponseOptions extends ResponseCacheOptions<Request, Response> {}

/** The `cacheResponse` that last let each response through, and how many came before it. */
const passed = new WeakMap<Response, { handler: ExpressHandler; depth: number }>();

/** Caches what the rest of the route sends, in a cache or a namespace. See `docs/express.md`. */
export function cacheResponse(
  cache: ResponseCache,
  options: CacheResponseOptions = {},
): Middleware {
  const name = 'The first argument of cacheResponse';
  checkShape(cache, 'wrap', name, 'a cache or a namespace');
  const settings = readSettings(options, 'cacheResponse');
  const { rules, staleDefaults } = settings;
  const invalidateWritten =
    staleDefaults &&
    invalidateOn(cache as Required<ResponseCache>, {
      tags: (req, res) => tagsWrittenBy(req, res, rules),
    });

  return middleware((req, res, next) => {
    shareShapes(req, res);
    // The one nearest to the handler knows the route best, so it alone decides.
    const outer = passed.get(res);
    outer?.handler.abandon();
    const depth = outer === undefined ? 0 : outer.depth + 1;
    for (const header of rules.vary) appendMember(res, 'Vary', header);

    const bypass = bypassReason(req, settings);
    const language = res.getHeader('content-language');
    const key = bypass === undefined ? keyOf(req, req, language, settings, depth) : undefined;
    if (key === undefined) {
      reportBypass(res, bypass);
      return invalidateWritten ? invalidateWritten(req, res, next) : next();
    }
    const forward = (error?: unknown) => {
      passed.set(res, { handler, depth });
      next(error);
    };
    const handler: ExpressHandler = new ExpressHandler(req, res, forward, settings);
    void new CachedRequest(req, req, handler, settings).serve(cache, key);
  });
}
