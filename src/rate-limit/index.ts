export { RateLimitError } from './errors.js';
export { createRateLimiter, RateLimiter } from './limiter.js';
export type {
  AcquireOptions,
  AdaptiveOptions,
  AdaptiveStatus,
  ConsumeOptions,
  LimitedFunctionOptions,
  RateLimitAlgorithm,
  RateLimitEvent,
  RateLimiterEvents,
  RateLimiterOptions,
  RateLimiterStats,
  RateLimitOverride,
  RateLimitPriority,
  RateLimitQuota,
  RateLimitResult,
  RateLimitRule,
  RateLimitRuleOptions,
  RateLimitStatus,
} from './types.js';
