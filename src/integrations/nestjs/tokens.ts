import { Inject } from '@nestjs/common';
import type { CacheManager } from '../../cache/cache-manager.js';
import { checkText } from '../../support/validate.js';

// These strings are @nestjs/cache-manager's, so its decorators and its interceptor work with ours.
export const CACHE_MANAGER = 'CACHE_MANAGER';
export const CACHE_KEY_METADATA = 'cache_module:cache_key';
export const CACHE_TTL_METADATA = 'cache_module:cache_ttl';

export interface Cache extends CacheManager {}

/** The unnamed cache, for injection by type. */
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: it is a token, and is never constructed.
export abstract class Cache {}

/** The token of a named cache, or `CACHE_MANAGER`. For `inject` lists and `overrideProvider`. */
export function getCacheToken(name?: string): string {
  return name === undefined
    ? CACHE_MANAGER
    : `${CACHE_MANAGER}:${checkText(name, "A cache's name")}`;
}

/** Injects the cache that was registered under `name`, or the unnamed one. */
export function InjectCache(name?: string): PropertyDecorator & ParameterDecorator {
  return Inject(getCacheToken(name));
}
