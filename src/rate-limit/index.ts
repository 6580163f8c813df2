export { RateLimitError } from './errors.js';
export { createRateLimiter, RateLimiter } from './limiter.js';
export type {
  AcquireOptions,
  AdaptiveOptions,
  AdaptiveStatus,
  ConsumeOptions,
  LimitedFunctionOptions,
  PeekOptions,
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
  RefundOptions,
  SpendOptions,
} from './types.js';
