import {
  applyDecorators,
  type CustomDecorator,
  type ExecutionContext,
  SetMetadata,
  UseInterceptors,
} from '@nestjs/common';
import type { RateLimiter, RateLimiterOptions } from '../../rate-limit/index.js';
import { toSettings } from '../../rate-limit/settings.js';
import { invalidOption } from '../../support/validate.js';
import { ADMISSION_OPTIONS, type AdmissionOptions, checkAdmission } from '../http/admission.js';
import { guardCheck } from './rate-limit-check.js';
import { outcomeInterceptor } from './rate-limit-outcome.js';

export const RATE_LIMIT_METADATA = 'tierkeep:rate_limit';

export type RequestOptions = AdmissionOptions<ExecutionContext>;

/** With `limit` and `window`, or `rules`, these are the options of a limiter of its own. */
export interface RateLimitOptions extends RateLimiterOptions, RequestOptions {
  /** A limiter to spend from, in place of those options. Its owner disconnects it. */
  limiter?: RateLimiter | undefined;
}

/** `RateLimitOptions`, checked and sorted by what they are for. */
export interface RateLimitPolicy {
  readonly request: RequestOptions;
  readonly limiter: RateLimiter | undefined;
  readonly settings: RateLimiterOptions;
  /** Whether `settings` has the numbers to make a limiter from. */
  readonly hasQuota: boolean;
}

/** Sets the limit that `RateLimitGuard` applies to a route or a controller. `false` lifts it. */
export function RateLimit(options: RateLimitOptions | false): CustomDecorator {
  const policy = options !== false && toPolicy(options, false);
  const setPolicy = SetMetadata(RATE_LIMIT_METADATA, policy);
  if (policy === false) return setPolicy;
  const interceptors = countsByOutcome(policy) ? [guardCheck, outcomeInterceptor] : [guardCheck];
  const both = applyDecorators(setPolicy, UseInterceptors(...interceptors));
  return Object.assign(both, { KEY: RATE_LIMIT_METADATA });
}

export function countsByOutcome({ request: { count = 'all' } }: RateLimitPolicy): boolean {
  return count !== 'all';
}

/** Only the module may have settings without numbers: they are then for the routes to inherit. */
export function toPolicy(options: RateLimitOptions, isModule: boolean): RateLimitPolicy {
  if (typeof options !== 'object' || options === null) {
    throw invalidOption('A rate limit', options, 'an object of options');
  }
  const { limiter, ...rest } = options;
  const isForRequests = (name: string): boolean => ADMISSION_OPTIONS.some((each) => each === name);
  const request: RequestOptions = pick(rest, isForRequests);
  checkAdmission(request, limiter);

  const settings: RateLimiterOptions = pick(rest, (name) => !isForRequests(name));
  const [setting] = Object.keys(settings);
  const hasQuota = (settings.limit ?? settings.window ?? settings.rules) !== undefined;
  if (limiter !== undefined && typeof limiter?.consume !== 'function') {
    throw invalidOption('limiter', limiter, 'what createRateLimiter returns');
  }
  if (limiter !== undefined && setting !== undefined) {
    throw invalidOption(
      'An option beside limiter',
      setting,
      `one of ${ADMISSION_OPTIONS.join(', ')}`,
    );
  }
  if (setting !== undefined) {
    // So that a bad option fails at start-up, and not at the route's first request.
    const quota = isModule && !hasQuota ? { limit: 1, window: '1s' as const } : undefined;
    toSettings({ name: 'unnamed', ...quota, ...settings });
  }
  return { request, limiter, settings, hasQuota };
}

/** It leaves out what is `undefined`, which would hide an inherited option. */
function pick<T extends object>(options: T, isWanted: (name: string) => boolean): T {
  return Object.fromEntries(
    Object.entries(options).filter(([name, value]) => value !== undefined && isWanted(name)),
  ) as T;
}
