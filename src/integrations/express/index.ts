export type { RateLimitHeaders } from '../http/rate-limit-headers.js';
export { isRefreshRequest } from '../http/refresh-mark.js';
export { CREDENTIAL_HEADERS } from '../http/sharing-options.js';
export { type CacheResponseOptions, cacheResponse } from './cache-response.js';
export { type InvalidateOnOptions, invalidateOn } from './invalidate-on.js';
export { type RateLimitOptions, rateLimit } from './rate-limit.js';
