import type { Context, Env, MiddlewareHandler } from 'hono';
import type { RateLimitResult } from '../../rate-limit/types.js';
import { warnOnce } from '../../support/warnings.js';
import {
  type AdmissionOptions,
  checkLimit,
  decide,
  type Limiter,
  settle,
} from '../http/admission.js';
import { PROBLEM_CONTENT_TYPE, refusalBody } from '../http/rate-limit-headers.js';
import { amend, earlierHeaders } from './messages.js';
import { isRefreshRequest } from './refresh.js';
import { addressOf, waitUntil } from './runtime.js';

// biome-ignore lint/suspicious/noExplicitAny: Hono's own default, which fits any application.
export interface RateLimitOptions<E extends Env = any> extends AdmissionOptions<Context<E>> {
  /** The client's address, such as from a header that your proxy writes. Default: that of the connection. */
  address?: ((c: Context<E>) => string | undefined) | undefined;
  /** Called for a refusal, with the status and headers set. Unless it returns a response, the usual body is sent. */
  onLimit?: ((c: Context<E>, result: RateLimitResult) => unknown) | undefined;
}

/** Spends from `limiter` for each request, and answers 429 when it refuses. */
// biome-ignore lint/suspicious/noExplicitAny: As above.
export function rateLimit<E extends Env = any>(
  limiter: Limiter,
  options: RateLimitOptions<E> = {},
): MiddlewareHandler<E> {
  checkLimit(limiter, options, 'rateLimit', ['address', 'onLimit']);
  const { address = addressOf, onLimit, ...admission } = options as RateLimitOptions;

  return async (c: Context, next) => {
    if (isRefreshRequest(c)) return next();
    const client = address(c);
    if (client === undefined && admission.key === undefined) warnOfNoAddress();
    const decision = await decide(limiter, admission, c, client);
    if (decision === undefined) return next();

    const { result, reservation } = decision;
    const earlier = earlierHeaders(c);
    const headers = Object.entries(decision.headers((name) => earlier[name.toLowerCase()]));
    for (const [name, value] of headers) c.header(name, value);
    if (result.allowed) {
      await next();
    } else {
      c.status(429);
      const answer = await onLimit?.(c, result);
      c.res =
        answer instanceof Response
          ? answer
          : c.body(refusalBody(result, 429), 429, { 'Content-Type': PROBLEM_CONTENT_TYPE });
    }
    // A `Response` that was not made through the context has none of its headers.
    amend(c, (head) => {
      for (const [name, value] of headers)
        if (head.getHeader(name) === undefined) head.setHeader(name, value);
    });
    // Hanging up must not earn a free attempt.
    if (reservation !== undefined && c.finalized && !c.req.raw.signal.aborted) {
      waitUntil(c, settle(reservation, c.res.status));
    }
  };
}

function warnOfNoAddress(): void {
  warnOnce(
    'NO_CLIENT_ADDRESS',
    'rateLimit found no address for a request. All such requests share one budget.',
    'Give it an address or a key function.',
  );
}
