import type { Request, Response } from 'express';
import type { CacheView } from '../../cache/view.js';
import { parseTags } from '../../policy/policy.js';
import { checkBoolean, checkOptions, invalidOption } from '../../support/validate.js';
import { copyHeaders } from './headers.js';
import { checkShape, type Middleware, middleware, type Next } from './middleware.js';
import { ResponseBuffer } from './response-buffer.js';

export interface InvalidateOnOptions {
  /** The tags to invalidate. A function is called once the handler has answered. */
  tags:
    | readonly string[]
    | ((req: Request, res: Response) => readonly string[] | Promise<readonly string[]>);
  /** Fail the request if a tier misses the invalidation, which is otherwise repaired later. Default: the cache's. */
  strict?: boolean | undefined;
}

const SAFE_METHODS = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE']);

/** Invalidates tags after a write that is answered with 2xx or 3xx, before that answer is sent. */
export function invalidateOn(
  cache: Pick<CacheView, 'invalidateTags'>,
  options: InvalidateOnOptions,
): Middleware {
  const name = 'The first argument of invalidateOn';
  checkShape(cache, 'invalidateTags', name, 'a cache or a namespace');
  checkOptions(options, ['tags', 'strict'], 'invalidateOn');
  const { tags, strict } = options;
  if (typeof tags !== 'function' && parseTags(tags, 'tags') === undefined) {
    throw invalidOption('tags', tags, 'one or more tags, or a function that gives them');
  }
  if (strict !== undefined) checkBoolean(strict, 'strict');

  return middleware((req, res, next) => {
    if (!SAFE_METHODS.has(req.method)) {
      beforeSuccess(res, next, async () => {
        const list = typeof tags === 'function' ? await tags(req, res) : tags;
        // The client's next request may go to another process, so every tier is waited for.
        await cache.invalidateTags(list, { nonBlocking: false, strict });
      });
    }
    next();
  });
}

/** A streamed answer waits for `work` twice, because its handler can write data until it ends. */
function beforeSuccess(res: Response, next: Next, work: () => Promise<void>): void {
  const earlier = copyHeaders(res);
  let begun = false;
  const buffer = new ResponseBuffer(res, (method) => {
    if (res.statusCode >= 400 || (begun && method !== 'end') || buffer.ended) return false;
    begun = true;
    // Later in this tick, when a handler that calls `writeHead` and then `end` has called both.
    queueMicrotask(() => workAndRelease().catch(fail));
    return true;
  });

  async function workAndRelease(): Promise<void> {
    const endedBefore = buffer.ended;
    await work();
    if (buffer.ended && !endedBefore) await work();
    buffer.release();
  }

  /** To report success would tell the client that it can read what it wrote. */
  function fail(error: unknown): void {
    buffer.replace(earlier, () => {
      res.statusCode = 500;
      if (buffer.ended) next(error);
      else res.destroy();
    });
  }
}
