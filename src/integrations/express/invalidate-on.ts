import type { Request, Response } from 'express';
import type { CacheView } from '../../cache/view.js';
import { beforeSuccess } from '../http/before-success.js';
import { type InvalidationOptions, isWrite, readInvalidation } from '../http/invalidation.js';
import { type Middleware, middleware } from './middleware.js';

export interface InvalidateOnOptions extends InvalidationOptions<Request, Response> {}

/** Invalidates tags after a write that is answered with 2xx or 3xx, before that answer is sent. */
export function invalidateOn(
  cache: Pick<CacheView, 'invalidateTags'>,
  options: InvalidateOnOptions,
): Middleware {
  const invalidate = readInvalidation(cache, options, 'invalidateOn');
  return middleware((req, res, next) => {
    if (isWrite(req.method)) beforeSuccess(res, next, () => invalidate(req, res));
    next();
  });
}
