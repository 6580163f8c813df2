import type { ServerResponse } from 'node:http';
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
import type { RateLimiter } from '../../rate-limit/index.js';
import { ArgumentError } from '../../support/errors.js';
import { decide, settleOnFinish } from '../http/admission.js';
import { PROBLEM_CONTENT_TYPE, rateLimitProblem } from '../http/rate-limit-headers.js';
import { isRefreshRequest } from '../http/refresh-mark.js';
import { type Http, httpOf, isSent, setErrorType } from './platform.js';
import { noteGuarded } from './rate-limit-check.js';
import { refusalFor } from './rate-limit-errors.js';
import { graphqlRequestOf } from './rate-limit-graphql.js';
import { Limiters } from './rate-limit-module.js';
import {
  RATE_LIMIT_METADATA,
  type RateLimitPolicy,
  type RequestOptions,
} from './rate-limit-options.js';
import { settleOnOutcome } from './rate-limit-outcome.js';

interface Limit extends RequestOptions {
  readonly limiter: RateLimiter;
  /** False if it is the module's limit, which no `@RateLimit` asks for. */
  readonly decorated: boolean;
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
    noteGuarded(context);
    const http = httpOf(context);
    const graphql = graphqlRequestOf(context);
    const request = (http ?? graphql)?.request;
    if (request !== undefined && isRefreshRequest(request)) return true;
    const limit = limitOf(context, this.#limiters(), request !== undefined);
    const call = http?.request ?? context.getArgs();
    if (limit === undefined || counted.has(call)) return true;
    counted.add(call);
    if (http !== undefined) return admitHttp(limit, context, http);

    // A resolver's own limit counts every call, or aliases could try a password 100 times as one.
    const decision = await (graphql === undefined
      ? decide(limit.limiter, limit, context, undefined)
      : graphql.decide(limit.limiter, limit, context, !limit.decorated));
    if (decision === undefined) return true;
    if (!decision.result.allowed) throw await refusalFor(context, decision.result);
    if (decision.reservation !== undefined) settleOnOutcome(decision.reservation, context);
    return true;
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

async function admitHttp(
  limit: Limit,
  context: ExecutionContext,
  { request, response }: Http,
): Promise<true> {
  const decision = await decide(limit.limiter, limit, context, request.ip);
  if (decision === undefined) return true;
  const { result, reservation } = decision;
  if (!isSent(response)) {
    const headers = decision.headers((name) => response.getHeader(name));
    for (const [name, value] of Object.entries(headers)) response.header(name, value);
  }
  if (reservation !== undefined) {
    settleOnFinish(reservation, response.raw ?? (response as unknown as ServerResponse));
  }
  if (result.allowed) return true;
  const problem = rateLimitProblem(result);
  setErrorType(response, problem, PROBLEM_CONTENT_TYPE);
  throw new HttpException(problem, HttpStatus.TOO_MANY_REQUESTS);
}

/** Each option and the limiter come from the route, or else its controller, or else the module. */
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
  return { ...options, limiter, decorated: nearest !== undefined };
}

function mistake(message: string): ArgumentError {
  return new ArgumentError('INVALID_OPTION', message);
}
