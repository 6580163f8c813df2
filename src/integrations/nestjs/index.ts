export { isRefreshRequest } from '../http/refresh-mark.js';
export { CREDENTIAL_HEADERS, type SharingOptions } from '../http/sharing-options.js';
export { CacheInterceptor } from './cache-interceptor.js';
export { CACHE_MODULE_OPTIONS, CacheModule } from './cache-module.js';
export {
  Cacheable,
  type CacheableOptions,
  CacheEvict,
  type CacheEvictOptions,
} from './method-decorators.js';
export type {
  CacheManagerOptions,
  CacheModuleAsyncOptions,
  CacheModuleOptions,
  CacheOptions,
  CacheOptionsFactory,
} from './module-options.js';
export { RateLimitGuard } from './rate-limit-guard.js';
export { RATE_LIMITER, RateLimitModule } from './rate-limit-module.js';
export { RateLimit, type RateLimitOptions } from './rate-limit-options.js';
export {
  CacheKey,
  type CacheKeyFactory,
  CachePolicy,
  type CachePolicyOptions,
  CacheTTL,
  type CacheTTLFactory,
} from './route-decorators.js';
export {
  CACHE_KEY_METADATA,
  CACHE_MANAGER,
  CACHE_TTL_METADATA,
  Cache,
  getCacheToken,
  InjectCache,
} from './tokens.js';
