import type { Request, Response } from 'express';
import { requestBar } from '../http/sharing.js';
import { type CacheResponseOptions, readSettings, type Settings } from './cache-options.js';
import { needsHandler } from './conditional.js';
import { Exchange, type ResponseCache } from './exchange.js';
import { checkShape, type Middleware, middleware } from './middleware.js';
import { report } from './replay.js';
import { keyOf } from './request-key.js';
import { shareShapes } from './shapes.js';

/** The `cacheResponse` that last let each response through, and how many came before it. */
const passed = new WeakMap<Response, { exchange: Exchange; depth: number }>();

/** Caches what the rest of the route sends, in a cache or a namespace. See `docs/express.md`. */
export function cacheResponse(
  cache: ResponseCache,
  options: CacheResponseOptions = {},
): Middleware {
  checkShape(cache, 'wrap', 'The first argument of cacheResponse', 'a cache or a namespace');
  const settings = readSettings(options);

  return middleware((req, res, next) => {
    shareShapes(req, res);
    // The one nearest to the handler knows the route best, so it alone decides.
    const outer = passed.get(res);
    outer?.exchange.handler.abandon();
    const depth = outer === undefined ? 0 : outer.depth + 1;

    const bar = barOf(req, settings);
    const key = bar === undefined ? keyOf(req, settings, depth) : undefined;
    if (key === undefined) {
      report(res, 'BYPASS', bar === 'method' ? 'fwd=method' : `fwd=bypass; detail=${bar ?? 'key'}`);
      return next();
    }
    const forward = (error?: unknown) => {
      passed.set(res, { exchange, depth });
      next(error);
    };
    const exchange: Exchange = new Exchange(req, res, forward, settings);
    void exchange.serve(cache, key);
  });
}

/** Why the request goes past the cache, if it does. */
function barOf({ method, headers }: Request, settings: Settings): string | undefined {
  const bar = requestBar(method, headers, settings.audience);
  return bar ?? (needsHandler(headers) ? 'condition' : undefined);
}
