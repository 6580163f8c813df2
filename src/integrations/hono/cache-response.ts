import type { Context, Env, MiddlewareHandler } from 'hono';
import { startTimer } from '../../support/timers.js';
import { bypassReason, reportBypass } from '../http/bypass.js';
import { type ResponseCacheOptions, readSettings } from '../http/cache-options.js';
import { CachedRequest, type ResponseCache } from '../http/cached-request.js';
import { tagsWrittenBy } from '../http/header-rules.js';
import { appendMember } from '../http/headers.js';
import { keyOf } from '../http/request-key.js';
import { checkShape } from '../http/shape.js';
import { invalidateOn } from './invalidate-on.js';
import { amend, earlierHeaders, headOf, incomingOf } from './messages.js';
import { HonoHandler } from './route-handler.js';
import { isWorkerd } from './runtime.js';

// biome-ignore lint/suspicious/noExplicitAny: Hono's own default, which fits any application.
export interface CacheResponseOptions<E extends Env = any>
  extends ResponseCacheOptions<Context<E>, Response> {}

/** On workerd, how long a request waits for another's response. That one's timers stop if it is cancelled. */
const MAX_WAIT = 30_000;

/** The `cacheResponse` that last let each request through, and how many came before it. */
const passed = new WeakMap<Context, { handler: HonoHandler; depth: number }>();

/** Caches what the rest of the route returns, in a cache or a namespace. See `docs/hono.md`. */
// biome-ignore lint/suspicious/noExplicitAny: As above.
export function cacheResponse<E extends Env = any>(
  cache: ResponseCache,
  options: CacheResponseOptions<E> = {},
): MiddlewareHandler<E> {
  checkShape(cache, 'wrap', 'The first argument of cacheResponse', 'a cache or a namespace');
  const settings = readSettings(options as CacheResponseOptions, 'cacheResponse');
  const { rules, staleDefaults } = settings;
  const invalidateWritten =
    staleDefaults &&
    invalidateOn(cache as Required<ResponseCache>, {
      tags: (c, res) => tagsWrittenBy(incomingOf(c), headOf(res), rules),
    });

  async function bypass(c: Context, next: () => Promise<void>, reason: string | undefined) {
    await (invalidateWritten ? invalidateWritten(c, next) : next());
    amend(c, (head) => {
      for (const name of rules.vary) appendMember(head, 'Vary', name);
      if (head.getHeader('cache-status') === undefined) reportBypass(head, reason);
    });
  }

  return (c: Context, next) => {
    // The one nearest to the handler knows the route best, so it alone decides.
    const outer = passed.get(c);
    outer?.handler.abandon();
    const depth = outer === undefined ? 0 : outer.depth + 1;

    const incoming = incomingOf(c);
    const reason = bypassReason(incoming, settings);
    if (reason !== undefined) return bypass(c, next, reason);
    const earlier = earlierHeaders(c);
    const key = keyOf(c, incoming, earlier['content-language'], settings, depth);
    if (key === undefined) return bypass(c, next, undefined);

    return new Promise<void>((done, fail) => {
      const forward = () => {
        passed.set(c, { handler, depth });
        return next();
      };
      const handler: HonoHandler = new HonoHandler({
        c,
        next: forward,
        incoming,
        earlier,
        settings,
        done,
        fail,
      });
      handler.serving = new CachedRequest(c, incoming, handler, settings).serve(cache, key);
      if (isWorkerd) limitWait(handler, handler.serving);
    });
  };
}

/** The timer also shows workerd that a request which only waits for another is not stuck. */
function limitWait(handler: HonoHandler, serving: Promise<void>): void {
  const timer = startTimer(() => handler.started || handler.proceed('fwd=uri-miss'), MAX_WAIT);
  void serving.then(() => clearTimeout(timer));
}
