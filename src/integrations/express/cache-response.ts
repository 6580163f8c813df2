import type { Request, Response } from 'express';
import { directivesOf } from '../http/fields.js';
import { requestBar } from '../http/sharing.js';
import { type CacheResponseOptions, readSettings, type Settings } from './cache-options.js';
import { CachedRequest, type ResponseCache } from './cached-request.js';
import { needsHandler } from './conditional.js';
import { tagsWrittenBy } from './header-rules.js';
import { appendMember } from './headers.js';
import { invalidateOn } from './invalidate-on.js';
import { checkShape, type Middleware, middleware } from './middleware.js';
import { report } from './replay.js';
import { keyOf } from './request-key.js';
import { shareShapes } from './shapes.js';

/** The `cacheResponse` that last let each response through, and how many came before it. */
const passed = new WeakMap<Response, { request: CachedRequest; depth: number }>();

/** Caches what the rest of the route sends, in a cache or a namespace. See `docs/express.md`. */
export function cacheResponse(
  cache: ResponseCache,
  options: CacheResponseOptions = {},
): Middleware {
  const name = 'The first argument of cacheResponse';
  checkShape(cache, 'wrap', name, 'a cache or a namespace');
  const settings = readSettings(options);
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
    outer?.request.handler.abandon();
    const depth = outer === undefined ? 0 : outer.depth + 1;
    for (const header of rules.vary) appendMember(res, 'Vary', header);

    const bypass = bypassReason(req, settings);
    const key = bypass === undefined ? keyOf(req, res, settings, depth) : undefined;
    if (key === undefined) {
      const detail = bypass === 'method' ? 'fwd=method' : `fwd=bypass; detail=${bypass ?? 'key'}`;
      report(res, 'BYPASS', detail);
      return invalidateWritten ? invalidateWritten(req, res, next) : next();
    }
    const forward = (error?: unknown) => {
      passed.set(res, { request, depth });
      next(error);
    };
    const request: CachedRequest = new CachedRequest(req, res, forward, settings);
    void request.serve(cache, key);
  });
}

/** Why the request goes past the cache, if it does. */
function bypassReason({ method, headers }: Request, settings: Settings): string | undefined {
  const reason = requestBar(method, headers, settings.audience, settings.rules);
  if (reason !== undefined) return reason;
  if (needsHandler(headers)) return 'condition';
  const followsHeaders = settings.staleDefaults !== undefined;
  const noStore = followsHeaders && directivesOf(headers['cache-control']).has('no-store');
  return noStore ? 'no-store' : undefined;
}
