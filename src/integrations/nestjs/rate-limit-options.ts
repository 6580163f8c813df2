import { type CustomDecorator, type ExecutionContext, SetMetadata } from '@nestjs/common';
import { checkOptional } from '../../functions/shared-options.js';
import type { RateLimiter, RateLimiterOptions, RateLimitPriority } from '../../rate-limit/index.js';
import { toSettings } from '../../rate-limit/settings.js';
import { checkChoice, checkCount, invalidOption } from '../../support/validate.js';
import { parseIpv6Subnet } from '../http/client-key.js';
import { parseHeaderStyles, type RateLimitHeaders } from '../http/rate-limit-headers.js';

export const RATE_LIMIT_METADATA = 'tierkeep:rate_limit';

type Awaitable<T> = T | Promise<T>;
type OfContext<T> = (context: ExecutionContext) => Awaitable<T>;

/** How a request is counted. */
export interface RequestOptions {
  /** Whose budget it spends. Default, and for `undefined`: `client`, made from `request.ip`. */
  key?:
    | ((context: ExecutionContext, client: string) => Awaitable<string | number | undefined>)
    | undefined;
  /** Whom it is for, to an `adaptive` limiter. Default: `'user'`. */
  priority?: RateLimitPriority | undefined;
  /** Lets it through uncounted. Default: none is. */
  skip?: OfContext<boolean> | undefined;
  /** The permits that it spends. Default: 1. */
  cost?: number | OfContext<number> | undefined;
  /** Which rate limit headers are sent. Default: `'ietf'`. */
  headers?: RateLimitHeaders | undefined;
  /** The prefix length by which IPv6 clients share a budget. Default: 56. */
  ipv6Subnet?: number | undefined;
}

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
  checkOptional(key, 'key');
  checkOptional(skip, 'skip');
  if (typeof cost !== 'function') checkCount(cost ?? 1, 'cost', 0);
  checkChoice(priority ?? 'user', 'priority', ['user', 'background']);
  parseHeaderStyles(headers);
  parseIpv6Subnet(ipv6Subnet);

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
      'key, skip, cost, priority, headers or ipv6Subnet',
    );
  }
  if (setting !== undefined) {
    // So that a bad option fails at start-up, and not at the route's first request.
    const quota = isModule && !hasQuota ? { limit: 1, window: 1 } : undefined;
    toSettings({ name: 'unnamed', ...quota, ...settings });
  }
  return {
    request: defined({ key, skip, cost, priority, headers, ipv6Subnet }),
    limiter,
    settings,
    hasQuota,
  };
}

/** Without what is `undefined`, which would hide an inherited option. */
function defined<T extends object>(options: T): T {
  return Object.fromEntries(
    Object.entries(options).filter(([, value]) => value !== undefined),
  ) as T;
}
