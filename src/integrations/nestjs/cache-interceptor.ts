import {
  type CallHandler,
  type ExecutionContext,
  Inject,
  Injectable,
  type NestInterceptor,
  Optional,
} from '@nestjs/common';
import { VERSION_METADATA } from '@nestjs/common/constants.js';
import { HttpAdapterHost, Reflector } from '@nestjs/core';
import { defer, finalize, mergeMap, type Observable } from 'rxjs';
import type { WrapOptions } from '../../policy/options.js';
import type { Duration } from '../../support/duration.js';
import { boundedKey } from '../http/keys.js';
import { type Audience, requestBar } from '../http/sharing.js';
import { Exchange } from './exchange.js';
import { type Http, httpOf, isSent } from './platform.js';
import { ResultCodec } from './result-codec.js';
import {
  CACHE_POLICY_METADATA,
  type CacheKeyFactory,
  type CachePolicyOptions,
  type CacheTTLFactory,
} from './route-decorators.js';
import { writesOwnResponse } from './route-kind.js';
import { CACHE_KEY_METADATA, CACHE_MANAGER, CACHE_TTL_METADATA, type Cache } from './tokens.js';

/** A longer key is hashed. Up to here it stays as it is, so that `cache.del(url)` finds it. */
const LONGEST_PLAIN_KEY = 2048;

/**
 * Caches what handlers return, and runs one handler for concurrent requests. Its protected members
 * are those of @nestjs/cache-manager's interceptor, so a subclass of that works unchanged.
 */
export class CacheInterceptor implements NestInterceptor {
  protected readonly cacheManager: Cache;
  protected readonly reflector: Reflector;
  declare protected readonly httpAdapterHost: HttpAdapterHost;
  protected allowedMethods = ['GET'];

  constructor(cacheManager: Cache, reflector: Reflector) {
    this.cacheManager = cacheManager;
    this.reflector = reflector;
  }

  async intercept(context: ExecutionContext, next: CallHandler): Promise<Observable<unknown>> {
    const http = httpOf(context);
    if (http && writesOwnResponse(context)) return next.handle();
    const key = await this.trackBy(context);
    if (!key) return next.handle();

    const { public: isPublic = false, ...policy } =
      this.#metadata<CachePolicyOptions | undefined>(CACHE_POLICY_METADATA, context) ?? {};
    // A `trackBy` that passes the URL on has not said who may share the answer.
    const byUrl = http !== undefined && key === this.#urlOf(context);
    if (http && !mayShare(http, { ownKey: !byUrl, isPublic })) return next.handle();

    const exchange = new Exchange({
      cache: this.cacheManager,
      key: key.length > LONGEST_PLAIN_KEY ? boundedKey(key) : key,
      identity: byUrl ? identityOf(context, http, key) : '',
      options: await this.#optionsOf(context, policy),
      codec: ResultCodec.of(context.getHandler()),
      http,
      next,
    });
    return defer(() => exchange.answer()).pipe(
      mergeMap(({ hit, output }) => {
        this.setHeadersWhenHttp(context, hit);
        return output;
      }),
      finalize(() => exchange.close()),
    );
  }

  /** The request's key: `@CacheKey`, or else its URL. Without one the request is not cached. */
  protected trackBy(
    context: ExecutionContext,
  ): Promise<string | undefined | null> | string | undefined | null {
    const key = this.reflector.get<string | CacheKeyFactory | undefined>(
      CACHE_KEY_METADATA,
      context.getHandler(),
    );
    if (key) return typeof key === 'function' ? key(context) : key;
    const isHttp = context.getType() === 'http';
    return isHttp && this.isRequestCacheable(context) ? this.#urlOf(context) : undefined;
  }

  /** Whether an HTTP request without `@CacheKey` is cached. */
  protected isRequestCacheable(context: ExecutionContext): boolean {
    return this.allowedMethods.includes(context.switchToHttp().getRequest().method);
  }

  /** Sets `X-Cache`. `value` is the cached result, or undefined for a miss. */
  protected setHeadersWhenHttp(context: ExecutionContext, value: unknown): void {
    const response = httpOf(context)?.response;
    if (response === undefined || isSent(response)) return;
    response.header('X-Cache', value === undefined || value === null ? 'MISS' : 'HIT');
  }

  async #optionsOf(context: ExecutionContext, policy: CachePolicyOptions): Promise<WrapOptions> {
    const ttl = this.#metadata<Duration | CacheTTLFactory | undefined>(CACHE_TTL_METADATA, context);
    return {
      ...policy,
      ttl: typeof ttl === 'function' ? await ttl(context) : ttl,
      tags: typeof policy.tags === 'function' ? policy.tags(context) : policy.tags,
      negativeTtl: false,
    };
  }

  #metadata<T>(name: string, context: ExecutionContext): T {
    return this.reflector.getAllAndOverride(name, [context.getHandler(), context.getClass()]);
  }

  #urlOf(context: ExecutionContext): string {
    // Not through `httpAdapterHost`, which an interceptor made with `new` does not get.
    const { originalUrl, url } = context.switchToHttp().getRequest();
    return originalUrl ?? url;
  }
}

// The build has no decorators. `Reflector` is declared by type, as a compiler would do it, because a
// subclass with other parameters inherits every `@Inject`.
Injectable()(CacheInterceptor);
Reflect.defineMetadata('design:paramtypes', [Object, Reflector], CacheInterceptor);
Inject(CACHE_MANAGER)(CacheInterceptor, undefined, 0);
Inject(HttpAdapterHost)(CacheInterceptor.prototype, 'httpAdapterHost');
Optional()(CacheInterceptor.prototype, 'httpAdapterHost');

/** The method is left to `trackBy`. The status is the route's own, from `@HttpCode`. */
function mayShare({ request, response }: Http, audience: Audience): boolean {
  const status = response.statusCode;
  if (status < 200 || status > 299 || status === 206) return false;
  return requestBar('GET', request.headers, audience) === undefined;
}

/** One URL can mean several things: by its host, and by a version that a header chooses. */
function identityOf(context: ExecutionContext, { request }: Http, url: string): string {
  const { method, protocol, host, headers } = request;
  const handler = [context.getClass(), context.getHandler()].map((part) => [
    part.name,
    String(Reflect.getMetadata(VERSION_METADATA, part)),
  ]);
  // A handler can build links from either header, whether or not the platform trusts a proxy.
  const hosts = [host, headers.host, headers['x-forwarded-host']];
  return JSON.stringify([method, protocol, hosts, url, handler]);
}
