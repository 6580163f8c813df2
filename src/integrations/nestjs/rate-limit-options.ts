import { type CustomDecorator, type ExecutionContext, SetMetadata } from '@nestjs/common';
import type { RateLimiter, RateLimiterOptions } from '../../rate-limit/index.js';
import { toSettings } from '../../rate-limit/settings.js';
import { invalidOption } from '../../support/validate.js';
import { ADMISSION_OPTIONS, type AdmissionOptions, checkAdmission } from '../http/admission.js';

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
  return SetMetadata(RATE_LIMIT_METADATA, options !== false && toPolicy(options, false));
}

/** Only the module may have settings without numbers: they are then for the routes to inherit. */
export function toPolicy(options: RateLimitOptions, isModule: boolean): RateLimitPolicy {
  if (typeof options !== 'object' || options === null) {
    throw invalidOption('A rate limit', options, 'an object of options');
  }
  const { key, skip, cost, priority, headers, ipv6Subnet, limiter, ...rest } = options;
  const request = defined({ key, skip, cost, priority, headers, ipv6Subnet });
  checkAdmission(request);

  const settings = defined(rest);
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
    const quota = isModule && !hasQuota ? { limit: 1, window: 1 } : undefined;
    toSettings({ name: 'unnamed', ...quota, ...settings });
  }
  return { request, limiter, settings, hasQuota };
}

/** Without what is `undefined`, which would hide an inherited option. */
function defined<T extends object>(options: T): T {
  return Object.fromEntries(
    Object.entries(options).filter(([, value]) => value !== undefined),
  ) as T;
}
