import {
  type CallHandler,
  type ExecutionContext,
  Inject,
  Injectable,
  type NestInterceptor,
  Optional,
} from '@nestjs/common';
import { HttpAdapterHost, Reflector } from '@nestjs/core';
import { defer, finalize, mergeMap, type Observable } from 'rxjs';
import type { WrapOptions } from '../../policy/options.js';
import type { Duration } from '../../support/duration.js';
import { boundedKey } from '../http/keys.js';
import { normalizeUrl } from '../http/request-url.js';
import { requestBar, responseBar, selectorOf } from '../http/sharing.js';
import { type Answer, Exchange } from './exchange.js';
import { answerFromPlainCache } from './plain-cache.js';
import { addVary, type Http, httpOf, isSent } from './platform.js';
import { ResultCodec } from './result-codec.js';
import {
  CACHE_POLICY_METADATA,
  type CacheKeyFactory,
  type CachePolicyOptions,
  type CacheTTLFactory,
} from './route-decorators.js';
import { identityOf } from './route-identity.js';
import { writesOwnResponse } from './route-kind.js';
import { type RouteSettings, settingsOf } from './route-settings.js';
import { CACHE_KEY_METADATA, CACHE_MANAGER, CACHE_TTL_METADATA, type Cache } from './tokens.js';

/** A longer key is hashed. Up to here it stays as it is, so that `cache.del(url)` finds it. */
const LONGEST_PLAIN_KEY = 2048;

/** The keys that interceptors have looked up for each call of a handler. */
const uses = new WeakMap<ExecutionContext, { cache: Cache; key: string }[]>();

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
    const tracked = await this.trackBy(context);
    if (!tracked) return next.handle();

    const settings = this.#settingsOf(context);
    const { cache, rules } = settings;
    const url = http && normalizeUrl(originalUrlOf(context), rules);
    // A `trackBy` that passes the URL on has not said who may share the answer.
    const byUrl = http !== undefined && (tracked === url || tracked === originalUrlOf(context));
    if (http) addVary(http.response, rules.vary);
    const bar = http && barTo(http, !byUrl, settings);
    if (http && bar) {
      setStatus(http, `fwd=bypass; detail=${bar}`);
      return next.handle();
    }

    const name = (byUrl && url) || tracked;
    const key = name.length > LONGEST_PLAIN_KEY ? boundedKey(name) : name;
    if (!isFirstUse(context, this.cacheManager, key)) return next.handle();
    const options = await this.#optionsOf(context, settings);
    const send = ({ hit, output }: Answer) => {
      this.setHeadersWhenHttp(context, hit);
      return output;
    };
    if (cache === undefined) {
      return send(await answerFromPlainCache(this.cacheManager, { key, options, http, next }));
    }

    const language = http?.response.getHeader?.('content-language');
    const selector = http ? selectorOf(rules, http.request.headers ?? {}, language) : '';
    const exchange = new Exchange({
      cache,
      key,
      identity: (byUrl ? identityOf(context, http, name) : '') + selector,
      options,
      codec: ResultCodec.of(context.getHandler()),
      http,
      isGraphql: context.getType<string>() === 'graphql',
      next,
    });
    return defer(() => exchange.answer()).pipe(
      mergeMap(send),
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

  /** Sets `X-Cache` and `Cache-Status`. `value` is the cached result, or undefined for a miss. */
  protected setHeadersWhenHttp(context: ExecutionContext, value: unknown): void {
    const http = httpOf(context);
    if (http === undefined || isSent(http.response)) return;
    const isHit = value !== undefined && value !== null;
    http.response.header?.('X-Cache', isHit ? 'HIT' : 'MISS');
    const bar = isHit ? undefined : responseBar(http.response.getHeaders?.() ?? {});
    setStatus(http, isHit ? 'hit' : `fwd=uri-miss${bar ? `; detail=${bar}` : ''}`);
  }

  async #optionsOf(context: ExecutionContext, { wrap, tags }: RouteSettings): Promise<WrapOptions> {
    type Ttl = Duration | CacheTTLFactory | undefined;
    const ttl =
      this.reflector.get<Ttl>(CACHE_TTL_METADATA, context.getHandler()) ??
      this.reflector.get<Ttl>(CACHE_TTL_METADATA, context.getClass()) ??
      undefined;
    return {
      ...wrap,
      ttl: typeof ttl === 'function' ? await ttl(context) : ttl,
      tags: typeof tags === 'function' ? tags(context) : tags,
    };
  }

  /** A subclass's unit test may give no cache, and a reflector that has one answer to everything. */
  #settingsOf(context: ExecutionContext): RouteSettings {
    const read = (target: unknown): CachePolicyOptions | undefined =>
      typeof target === 'function' ? Reflect.getMetadata(CACHE_POLICY_METADATA, target) : undefined;
    const policy = read(context.getHandler()) ?? read(context.getClass?.());
    return settingsOf(this.cacheManager ?? {}, policy);
  }

  #urlOf(context: ExecutionContext): string {
    return normalizeUrl(originalUrlOf(context), this.#settingsOf(context).rules);
  }
}

// The build has no decorators. `Reflector` is declared by type, as a compiler would do it, because a
// subclass with other parameters inherits every `@Inject`.
Injectable()(CacheInterceptor);
Reflect.defineMetadata('design:paramtypes', [Object, Reflector], CacheInterceptor);
Inject(CACHE_MANAGER)(CacheInterceptor, undefined, 0);
Inject(HttpAdapterHost)(CacheInterceptor.prototype, 'httpAdapterHost');
Optional()(CacheInterceptor.prototype, 'httpAdapterHost');

/** Not through `httpAdapterHost`, which an interceptor made with `new` does not get. */
function originalUrlOf(context: ExecutionContext): string {
  const { originalUrl, url } = context.switchToHttp().getRequest();
  return originalUrl ?? url;
}

/** Why the request shares no answer. The method is left to `trackBy`, and the status is `@HttpCode`'s. */
function barTo({ request, response }: Http, ownKey: boolean, settings: RouteSettings) {
  const { isPublic, rules } = settings;
  const status = response.statusCode;
  if (status < 200 || status > 299 || status === 206) return 'status';
  return requestBar('GET', request.headers ?? {}, { ownKey, isPublic }, rules);
}

/** `parameters` are those of RFC 9211. */
function setStatus({ response }: Http, parameters: string): void {
  if (!isSent(response)) response.header?.('Cache-Status', `tierkeep; ${parameters}`);
}

/** An interceptor that is both global and on a controller would otherwise wait for its own load. */
function isFirstUse(context: ExecutionContext, cache: Cache, key: string): boolean {
  const earlier = uses.get(context) ?? [];
  if (earlier.some((use) => use.cache === cache && use.key === key)) return false;
  uses.set(context, [...earlier, { cache, key }]);
  return true;
}
