import { type CustomDecorator, type ExecutionContext, SetMetadata } from '@nestjs/common';
import type { DefaultOptions } from '../../policy/options.js';
import { type Duration, parseTtl } from '../../support/duration.js';
import { checkBoolean, checkOptions, checkText } from '../../support/validate.js';
import { checkWrapOptions, wrapOptionsBut } from '../http/loads.js';
import { CACHE_KEY_METADATA, CACHE_TTL_METADATA } from './tokens.js';

export const CACHE_POLICY_METADATA = 'tierkeep:cache_policy';

/** `undefined` leaves the request uncached. */
export type CacheKeyFactory = (
  context: ExecutionContext,
) => string | undefined | Promise<string | undefined>;

export type CacheTTLFactory = (context: ExecutionContext) => Duration | Promise<Duration>;

/** They would be given the stored form of a result, or store the lack of one. */
const NOT_FOR_ROUTES = ['ttl', 'shouldCache', 'negativeTtl'] as const;
const POLICY_OPTIONS = [...wrapOptionsBut(NOT_FOR_ROUTES), 'public'];

export interface CachePolicyOptions
  extends Omit<DefaultOptions, (typeof NOT_FOR_ROUTES)[number] | 'tags'> {
  /** Says that the answer is the same for everyone, so requests with credentials share it. Default: false. */
  public?: boolean | undefined;
  /** Names by which `invalidateTags` drops the entry, or a function that gives them. Default: none. */
  tags?: readonly string[] | ((context: ExecutionContext) => readonly string[]) | undefined;
}

/** The route's key, in place of its URL. All requests with one key share an answer, whoever sends them. */
export function CacheKey(key: string | CacheKeyFactory): CustomDecorator {
  if (typeof key !== 'function') checkText(key, 'The key of @CacheKey');
  return SetMetadata(CACHE_KEY_METADATA, key);
}

/** How long the results of a route or a controller are fresh, in place of the cache's `ttl`. */
export function CacheTTL(ttl: Duration | CacheTTLFactory): CustomDecorator {
  if (typeof ttl !== 'function') parseTtl(ttl, 'The ttl of @CacheTTL');
  return SetMetadata(CACHE_TTL_METADATA, ttl);
}

/** Options of `wrap` for a route or a controller. A route's policy replaces its controller's. */
export function CachePolicy(options: CachePolicyOptions): CustomDecorator {
  checkOptions(options, POLICY_OPTIONS, '@CachePolicy');
  checkBoolean(options.public ?? false, 'public');
  const tags = typeof options.tags === 'function' ? undefined : options.tags;
  checkWrapOptions({ ...options, tags }, POLICY_OPTIONS, '@CachePolicy');
  return SetMetadata(CACHE_POLICY_METADATA, { ...options });
}
