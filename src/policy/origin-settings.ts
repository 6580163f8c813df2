import { parseDuration } from '../support/duration.js';
import {
  checkCount,
  checkOptions,
  checkSyncFunction,
  checkText,
  invalidOption,
} from '../support/validate.js';
import type {
  CircuitBreakerOptions,
  ConcurrencyOptions,
  LoadLimiter,
  LoadRateLimit,
  RetryOptions,
} from './options.js';

export interface RetrySettings {
  readonly retries: number;
  readonly delay: number;
  readonly maxDelay: number;
  readonly when: ((error: unknown) => boolean) | undefined;
}

/** Calls whose settings have the same `id` share one circuit, or one limit. */
export interface CircuitSettings {
  readonly id: string;
  readonly name: string;
  readonly threshold: number;
  readonly halfOpenAfter: number;
}

export interface ConcurrencySettings {
  readonly id: string;
  readonly limit: number;
  readonly queue: number;
}

export interface RateLimitSettings {
  readonly limiter: LoadLimiter;
  readonly key: string | ((key: string) => string);
  readonly request: { maxWait?: number; cost?: number };
}

/** What stands between a load and its origin. */
export interface OriginLimits {
  readonly retry: RetrySettings | undefined;
  readonly circuitBreaker: CircuitSettings | undefined;
  readonly concurrency: ConcurrencySettings | undefined;
  readonly rateLimit: RateLimitSettings | undefined;
  readonly maxLoadAge: number;
}

const MAX_RETRY_DELAY = 2 ** 31 - 1;

export function parseRetry(value: unknown): RetrySettings | undefined {
  if (value === false) return undefined;
  const options = (typeof value === 'number' ? { retries: value } : expand(value)) as RetryOptions;
  checkOptions(options, ['retries', 'delay', 'maxDelay', 'when'], 'retry');
  return {
    retries: checkCount(options.retries ?? 2, 'retry.retries', 0),
    delay: parseDuration(options.delay ?? 100, 'retry.delay'),
    maxDelay: Math.min(
      parseDuration(options.maxDelay ?? 10_000, 'retry.maxDelay'),
      MAX_RETRY_DELAY,
    ),
    when: options.when === undefined ? undefined : checkSyncFunction(options.when, 'retry.when'),
  };
}

export function parseCircuit(value: unknown, scope: string): CircuitSettings | undefined {
  if (value === false) return undefined;
  const options = expand(value) as CircuitBreakerOptions;
  checkOptions(options, ['threshold', 'halfOpenAfter', 'name'], 'circuitBreaker');
  const threshold = checkCount(options.threshold ?? 5, 'circuitBreaker.threshold');
  const wait = parseDuration(options.halfOpenAfter ?? 10_000, 'circuitBreaker.halfOpenAfter');
  const name = nameIn(scope, options.name, 'circuitBreaker.name');
  return { id: `${threshold} ${wait} ${name}`, name, threshold, halfOpenAfter: wait };
}

export function parseConcurrency(value: unknown, scope: string): ConcurrencySettings | undefined {
  if (value === false || value === Infinity) return undefined;
  const options = (typeof value === 'number' ? { limit: value } : value) as ConcurrencyOptions;
  checkOptions(options, ['limit', 'queue', 'name'], 'concurrency');
  const limit = checkCount(options.limit, 'concurrency.limit');
  const queue = checkCount(options.queue ?? 1000, 'concurrency.queue', 0);
  return {
    id: `${limit} ${queue} ${nameIn(scope, options.name, 'concurrency.name')}`,
    limit,
    queue,
  };
}

export function parseRateLimit(value: unknown): RateLimitSettings | undefined {
  if (value === false) return undefined;
  const options = (isLimiter(value) ? { limiter: value } : value) as LoadRateLimit;
  checkOptions(options, ['limiter', 'key', 'maxWait', 'cost'], 'rateLimit');
  const { limiter, key = 'load', maxWait, cost } = options;
  if (!isLimiter(limiter)) throw invalidOption('rateLimit.limiter', limiter, 'a rate limiter');
  const request: RateLimitSettings['request'] = {};
  if (maxWait !== undefined) request.maxWait = parseDuration(maxWait, 'rateLimit.maxWait');
  if (cost !== undefined) request.cost = checkCount(cost, 'rateLimit.cost');
  return {
    limiter,
    key:
      typeof key === 'function'
        ? checkSyncFunction(key, 'rateLimit.key')
        : checkText(key, 'rateLimit.key'),
    request,
  };
}

function expand(value: unknown): unknown {
  return value === true ? {} : value;
}

function nameIn(scope: string, name: unknown, option: string): string {
  return name === undefined ? scope : scope + checkText(name, option);
}

function isLimiter(value: unknown): value is LoadLimiter {
  return typeof (value as Partial<LoadLimiter> | null | undefined)?.acquire === 'function';
}
