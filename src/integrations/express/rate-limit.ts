import type { Request, Response } from 'express';
import type { RateLimitResult } from '../../rate-limit/types.js';
import { toError } from '../../support/errors.js';
import {
  type AdmissionOptions,
  checkLimit,
  decide,
  type Limiter,
  settleOnFinish,
} from '../http/admission.js';
import { PROBLEM_CONTENT_TYPE, refusalBody } from '../http/rate-limit-headers.js';
import { isRefreshRequest } from '../http/refresh-mark.js';
import { type Middleware, middleware } from './middleware.js';

export interface RateLimitOptions extends AdmissionOptions<Request> {
  /** Called for a refusal, with the status and headers set. Unless it answers, the usual body is sent. */
  onLimit?: ((req: Request, res: Response, result: RateLimitResult) => unknown) | undefined;
}

/** Spends from `limiter` for each request, and answers 429 when it refuses. */
export function rateLimit(limiter: Limiter, options: RateLimitOptions = {}): Middleware {
  checkLimit(limiter, options, 'rateLimit', ['onLimit']);
  const { onLimit, ...admission } = options;

  /** Resolves to whether the request may go on. */
  async function admit(req: Request, res: Response): Promise<boolean> {
    const decision = await decide(limiter, admission, req, req.ip);
    if (decision === undefined) return true;
    // Other middleware, such as a timeout, has answered meanwhile.
    if (res.headersSent) return false;

    const { result, reservation } = decision;
    if (reservation !== undefined) settleOnFinish(reservation, res);
    res.set(decision.headers((name) => res.getHeader(name)));
    if (result.allowed) return true;
    res.statusCode = 429;
    await onLimit?.(req, res, result);
    if (!res.headersSent) {
      res.setHeader('Content-Type', PROBLEM_CONTENT_TYPE);
      res.end(refusalBody(result, res.statusCode));
    }
    return false;
  }

  return middleware((req, res, next) => {
    if (isRefreshRequest(req)) return next();
    // `toError`, because `next` would take a falsy value or the text 'route' for no error.
    admit(req, res).then(
      (admitted) => admitted && next(),
      (error) => next(toError(error)),
    );
  });
}
