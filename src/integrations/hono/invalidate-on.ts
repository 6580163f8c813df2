import type { Context, Env, MiddlewareHandler } from 'hono';
import { ignore } from '../../support/errors.js';
import { warnOfFailure } from '../../support/warnings.js';
import { DraftHead } from '../http/headers.js';
import {
  type InvalidationOptions,
  isWrite,
  readInvalidation,
  type TagCache,
} from '../http/invalidation.js';
import { tapOrRead } from '../http/web-body.js';
import { type Body, earlierHeaders, headOf, respond } from './messages.js';
import { waitUntil } from './runtime.js';

// biome-ignore lint/suspicious/noExplicitAny: Hono's own default, which fits any application.
export interface InvalidateOnOptions<E extends Env = any>
  extends InvalidationOptions<Context<E>, Response> {}

/** How much of an answer is read to learn whether its handler is still at work. */
const READ_AHEAD = 64 * 1024;

/** Invalidates tags after a write that is answered with 2xx or 3xx, before that answer is sent. */
// biome-ignore lint/suspicious/noExplicitAny: As above.
export function invalidateOn<E extends Env = any>(
  cache: TagCache,
  options: InvalidateOnOptions<E>,
): MiddlewareHandler<E> {
  const invalidate = readInvalidation(cache, options as InvalidateOnOptions, 'invalidateOn');

  return async (c: Context, next) => {
    if (!isWrite(c.req.method)) return next();
    const earlier = earlierHeaders(c);
    await next();
    if (!c.finalized || c.res.status < 200 || c.res.status >= 400) return;

    const response = c.res;
    const head = headOf(response);
    // The handler of a streamed answer can write data until it ends, so its end invalidates again.
    let streaming = false;
    const watcher = {
      chunk: ignore,
      end: () => streaming && invalidate(c, c.res),
      abort() {
        if (streaming) waitUntil(c, invalidate(c, c.res).catch(warnOfLateFailure));
      },
    };
    const body: Body = response.body && (await tapOrRead(response.body, watcher, READ_AHEAD));
    streaming = body instanceof ReadableStream;
    respond(c, head, body, response.statusText);
    try {
      await invalidate(c, c.res);
    } catch (error) {
      // To report success would tell the client that it can read what it wrote.
      if (body instanceof ReadableStream) body.cancel().catch(ignore);
      respond(c, new DraftHead(500, { ...earlier }), null);
      throw error;
    }
  };
}

function warnOfLateFailure(error: unknown): void {
  warnOfFailure(error, 'invalidateOn could not invalidate after an answer that was cut off.');
}
