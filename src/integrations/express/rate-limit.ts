import type { Request, Response } from 'express';
import type { RateLimiter } from '../../rate-limit/limiter.js';
import type { RateLimitPriority, RateLimitResult } from '../../rate-limit/types.js';
import { toError } from '../../support/errors.js';
import { checkChoice, checkCount, checkFunction, checkOptions } from '../../support/validate.js';
import { clientKey, parseIpv6Subnet } from '../http/client-key.js';
import {
  PROBLEM_CONTENT_TYPE,
  parseHeaderStyles,
  type RateLimitHeaders,
  rateLimitHeaders,
  rateLimitProblem,
} from '../http/rate-limit-headers.js';
import { checkShape, type Middleware, middleware } from './middleware.js';

type Awaitable<T> = T | Promise<T>;

export interface RateLimitOptions {
  /** Whose budget a request spends. Default, and for `undefined`: `client`, made from `req.ip`. */
  key?: ((req: Request, client: string) => Awaitable<string | number | undefined>) | undefined;
  /** A request for which this is true spends nothing and gets no headers. Default: none is skipped. */
  skip?: ((req: Request) => Awaitable<boolean>) | undefined;
  /** The permits that a request spends. Default: 1. */
  cost?: number | ((req: Request) => Awaitable<number>) | undefined;
  /** Whom the requests are for, to an `adaptive` limiter. Default: `'user'`. */
  priority?: RateLimitPriority | undefined;
  /** Called for a refusal, with the status and headers set. Unless it answers, the usual body is sent. */
  onLimit?: ((req: Request, res: Response, result: RateLimitResult) => unknown) | undefined;
  /** The style of the headers that report the limit. Default: `'ietf'`, the current draft. */
  headers?: RateLimitHeaders | undefined;
  /** IPv6 clients in one network of this prefix length share a budget. Default: 56. */
  ipv6Subnet?: number | undefined;
}

const KNOWN = ['key', 'skip', 'cost', 'priority', 'onLimit', 'headers', 'ipv6Subnet'];

/** Spends from `limiter` for each request, and answers 429 when it refuses. */
export function rateLimit(
  limiter: Pick<RateLimiter, 'consume' | 'rulesFor'>,
  options: RateLimitOptions = {},
): Middleware {
  checkShape(limiter, 'rulesFor', 'The first argument of rateLimit', 'a rate limiter');
  checkOptions(options, KNOWN, 'rateLimit');
  const { key, skip, cost = 1, priority = 'user', onLimit } = options;
  for (const [name, value] of Object.entries({ key, skip, onLimit })) {
    if (value !== undefined) checkFunction(value, name);
  }
  if (typeof cost !== 'function') checkCount(cost, 'cost', 0);
  checkChoice(priority, 'priority', ['user', 'background']);
  const styles = parseHeaderStyles(options.headers);
  const ipv6Subnet = parseIpv6Subnet(options.ipv6Subnet);

  /** Resolves to whether the request may go on. */
  async function admit(req: Request, res: Response): Promise<boolean> {
    // Read before any wait: a socket that has closed no longer knows its address.
    const client = clientKey(req.ip, ipv6Subnet);
    if (skip !== undefined && (await skip(req))) return true;
    const spender = (key && (await key(req, client))) ?? client;
    const permits = typeof cost === 'function' ? await cost(req) : cost;
    const result = await limiter.consume(spender, { cost: permits, priority });
    // Other middleware, such as a timeout, has answered meanwhile.
    if (res.headersSent) return false;

    const rules = limiter.rulesFor(spender);
    res.set(rateLimitHeaders(result, rules, styles, (name) => res.getHeader(name)));
    if (result.allowed) return true;
    res.statusCode = 429;
    res.setHeader('Cache-Control', 'no-store');
    await onLimit?.(req, res, result);
    if (!res.headersSent) {
      res.setHeader('Content-Type', PROBLEM_CONTENT_TYPE);
      res.end(JSON.stringify({ ...rateLimitProblem(result), status: res.statusCode }));
    }
    return false;
  }

  return middleware((req, res, next) => {
    // `next` takes a falsy value, or the text 'route', as leave to go on.
    admit(req, res).then(
      (admitted) => admitted && next(),
      (error) => next(toError(error)),
    );
  });
}
