import { type CustomDecorator, type ExecutionContext, SetMetadata } from '@nestjs/common';
import type { DefaultOptions } from '../../policy/options.js';
import { type Duration, parseTtl } from '../../support/duration.js';
import { ArgumentError } from '../../support/errors.js';
import { checkBoolean, checkOptions, checkText } from '../../support/validate.js';
import { checkWrapOptions, wrapOptionsBut } from '../http/loads.js';
import { readSharingRules, SHARING_OPTIONS, type SharingOptions } from '../http/sharing-options.js';
import { CACHE_KEY_METADATA, CACHE_TTL_METADATA } from './tokens.js';

export const CACHE_POLICY_METADATA = 'tierkeep:cache_policy';

/** `undefined` leaves the request uncached. */
export type CacheKeyFactory = (
  context: ExecutionContext,
) => string | undefined | Promise<string | undefined>;

export type CacheTTLFactory = (context: ExecutionContext) => Duration | Promise<Duration>;

/** They would be given the stored form of a result, or store the lack of one. */
const NOT_FOR_ROUTES = ['ttl', 'shouldCache', 'negativeTtl'] as const;
const POLICY_OPTIONS = [...wrapOptionsBut(NOT_FOR_ROUTES), ...SHARING_OPTIONS, 'public'];

export interface CachePolicyOptions
  extends Omit<DefaultOptions, (typeof NOT_FOR_ROUTES)[number] | 'tags'>,
    SharingOptions {
  /** Says that the answer is the same for everyone, so requests with credentials share it. Default: false. */
  public?: boolean | undefined;
  /** Names by which `invalidateTags` drops the entry, or a function that gives them. Default: none. */
  tags?: readonly string[] | ((context: ExecutionContext) => readonly string[]) | undefined;
}

/**
 * The route's key, in place of its URL. It turns off the check for credentials: all requests with one
 * key share an answer, whoever sends them. To drop parameters such as `utm_*` and keep the check, use
 * `@CachePolicy({ ignoreQuery })`.
 */
export function CacheKey(key: string | CacheKeyFactory): CustomDecorator {
  if (typeof key !== 'function') checkText(key, 'The key of @CacheKey');
  return SetMetadata(CACHE_KEY_METADATA, key);
}

/** How long the results of a route or a controller are fresh, in place of the cache's `ttl`. */
export function CacheTTL(ttl: Duration | CacheTTLFactory): CustomDecorator {
  if ((ttl as unknown) === 'headers') {
    const message = `@CacheTTL cannot take 'headers': the interceptor stores a handler's result, not its response. Give a duration, or apply cacheResponse from tierkeep/express as middleware.`;
    throw new ArgumentError('INVALID_OPTION', message);
  }
  if (typeof ttl !== 'function') parseTtl(ttl, 'The ttl of @CacheTTL');
  return SetMetadata(CACHE_TTL_METADATA, ttl);
}

/** How a route or a controller is cached, and who shares its results. A route's policy replaces its controller's. */
export function CachePolicy(options: CachePolicyOptions): CustomDecorator {
  checkOptions(options, POLICY_OPTIONS, '@CachePolicy');
  checkBoolean(options.public ?? false, 'public');
  readSharingRules(options);
  const tags = typeof options.tags === 'function' ? undefined : options.tags;
  checkWrapOptions({ ...options, tags }, POLICY_OPTIONS, '@CachePolicy');
  return SetMetadata(CACHE_POLICY_METADATA, { ...options });
}
