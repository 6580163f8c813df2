export type { RateLimitHeaders } from '../http/rate-limit-headers.js';
export { isRefreshRequest } from '../http/refresh-mark.js';
export { CREDENTIAL_HEADERS } from '../http/sharing-options.js';
export type { RouteCacheOptions } from './cache-route.js';
export type { RouteInvalidateOptions } from './invalidate.js';
export type { RouteLimitOptions } from './limit.js';
export { type TierkeepOptions, tierkeep, tierkeep as default } from './plugin.js';
