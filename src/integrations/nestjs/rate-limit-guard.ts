import {
  type CanActivate,
  type ExecutionContext,
  HttpException,
  HttpStatus,
  Inject,
  Injectable,
  type OnApplicationShutdown,
  Optional,
} from '@nestjs/common';
import { HttpAdapterHost } from '@nestjs/core';
import { RateLimitError, type RateLimiter } from '../../rate-limit/index.js';
import { ArgumentError } from '../../support/errors.js';
import { decide } from '../http/admission.js';
import { PROBLEM_CONTENT_TYPE, rateLimitProblem } from '../http/rate-limit-headers.js';
import { httpOf, isSent, setErrorType } from './platform.js';
import { Limiters } from './rate-limit-module.js';
import {
  RATE_LIMIT_METADATA,
  type RateLimitPolicy,
  type RequestOptions,
} from './rate-limit-options.js';

interface Limit extends RequestOptions {
  readonly limiter: RateLimiter;
}

/** A request meets the guard twice when that is both global and on its route. */
const counted = new WeakSet<object>();
/** For applications without `RateLimitModule`. Not kept in the guard, which may last one request. */
const byApplication = new WeakMap<object, Limiters>();

/** Applies `@RateLimit`, or else the limit of `RateLimitModule`, and answers 429 past it. */
export class RateLimitGuard implements CanActivate, OnApplicationShutdown {
  // Injected as properties, so that a subclass need not pass them on.
  declare private readonly moduleLimiters: Limiters | undefined;
  declare private readonly applicationHost: HttpAdapterHost | undefined;

  async canActivate(context: ExecutionContext): Promise<boolean> {
    const http = httpOf(context);
    const limit = limitOf(context, this.#limiters(), http !== undefined);
    const call = http?.request ?? context.getArgs();
    if (limit === undefined || counted.has(call)) return true;
    counted.add(call);

    const decision = await decide(limit.limiter, limit, context, http?.request.ip);
    if (decision === undefined) return true;
    if (http !== undefined && !isSent(http.response)) {
      const headers = decision.headers((name) => http.response.getHeader(name));
      for (const [name, value] of Object.entries(headers)) http.response.header(name, value);
    }
    const { result } = decision;
    if (result.allowed) return true;

    const problem = rateLimitProblem(result);
    if (http === undefined) {
      throw new RateLimitError('RATE_LIMITED', problem.detail, result.retryAfter, result.rule);
    }
    setErrorType(http.response, problem, PROBLEM_CONTENT_TYPE);
    throw new HttpException(problem, HttpStatus.TOO_MANY_REQUESTS);
  }

  onApplicationShutdown(): Promise<void> {
    return this.#limiters().onApplicationShutdown();
  }

  #limiters(): Limiters {
    if (this.moduleLimiters !== undefined) return this.moduleLimiters;
    const application = this.applicationHost ?? this;
    const limiters = byApplication.get(application) ?? new Limiters({});
    byApplication.set(application, limiters);
    return limiters;
  }
}

Injectable()(RateLimitGuard);
Inject(Limiters)(RateLimitGuard.prototype, 'moduleLimiters');
Optional()(RateLimitGuard.prototype, 'moduleLimiters');
Inject(HttpAdapterHost)(RateLimitGuard.prototype, 'applicationHost');

/** The route's options over its controller's over the module's, with the nearest limiter. */
function limitOf(
  context: ExecutionContext,
  limiters: Limiters,
  isHttp: boolean,
): Limit | undefined {
  const [controller, handler] = [context.getClass(), context.getHandler()];
  const [own, shared] = [handler, controller].map((target): RateLimitPolicy | false | undefined =>
    Reflect.getMetadata(RATE_LIMIT_METADATA, target),
  );
  const nearest = own ?? shared;
  // Other transports have no address to count by, so the module's limit is not for them.
  if (nearest === false || (nearest === undefined && !isHttp)) return undefined;

  const place = `${controller.name}.${handler.name}`;
  const limiter =
    (own && limiters.of(own, place)) ||
    (shared && limiters.of(shared, controller.name)) ||
    limiters.common;
  if (limiter === undefined) {
    if (nearest === undefined) return undefined;
    throw mistake(`@RateLimit on ${place} has no limit. Give it limit and window.`);
  }
  const options = {
    ...limiters.defaults.request,
    ...(shared ? shared.request : {}),
    ...nearest?.request,
  };
  if (options.key === undefined && !isHttp) {
    throw mistake(`@RateLimit on ${place} has no address to count by. Give it a key.`);
  }
  return { ...options, limiter };
}

function mistake(message: string): ArgumentError {
  return new ArgumentError('INVALID_OPTION', message);
}
