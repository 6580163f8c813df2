export type { RateLimitHeaders } from '../http/rate-limit-headers.js';
export type { CacheResponseOptions } from './cache-options.js';
export { cacheResponse } from './cache-response.js';
export { type InvalidateOnOptions, invalidateOn } from './invalidate-on.js';
export { type RateLimitOptions, rateLimit } from './rate-limit.js';
