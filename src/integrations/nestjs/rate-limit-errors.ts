import * as common from '@nestjs/common';
import { RATE_LIMIT_BRAND, RateLimitError } from '../../rate-limit/errors.js';
import type { RateLimitResult } from '../../rate-limit/types.js';
import { rateLimitProblem } from '../http/rate-limit-headers.js';

const CODE = 'RATE_LIMITED';

/** Bundlers accept a missing one only inside a `try`. */
async function loadMicroservices() {
  try {
    return await import('@nestjs/microservices');
  } catch {
    return undefined;
  }
}

let microservices: ReturnType<typeof loadMicroservices> | undefined;

/**
 * The error for a refused resolver or message handler. Nest hides any error but its transport's own
 * behind "Internal server error", so this is one of those that is a `RateLimitError` as well.
 */
export async function refusalFor(
  context: common.ExecutionContext,
  result: RateLimitResult,
): Promise<Error> {
  const { retryAfter, rule } = result;
  const message = rateLimitProblem(result).detail;
  const fields = { name: 'RateLimitError', code: CODE, retryAfter, rule, [RATE_LIMIT_BRAND]: true };
  // JSON has no Infinity.
  const sent = { code: CODE, statusCode: 429, rule, ...(retryAfter < Infinity && { retryAfter }) };

  if (context.getType<string>() === 'graphql') {
    // Nest logs every error but an IntrinsicException or, before version 11, an HttpException.
    const Intrinsic = Reflect.get(common, 'IntrinsicException');
    const error = Intrinsic ? new Intrinsic(message) : new common.HttpException(message, 429);
    return Object.assign(error, fields, { extensions: sent });
  }
  if (context.getType() === 'rpc') {
    microservices ??= loadMicroservices();
    const { RpcException } = (await microservices) ?? {};
    if (RpcException !== undefined) {
      return Object.assign(new RpcException({ status: 'error', message, ...sent }), fields);
    }
  }
  return new RateLimitError(CODE, message, retryAfter, rule);
}
