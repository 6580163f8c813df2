import type { ServerResponse } from 'node:http';
import type { RateLimitError } from '../../rate-limit/errors.js';
import type { RateLimiter } from '../../rate-limit/limiter.js';
import { parseSpan } from '../../rate-limit/span.js';
import type { RateLimitPriority, RateLimitResult, SpendOptions } from '../../rate-limit/types.js';
import type { Duration } from '../../support/duration.js';
import {
  checkChoice,
  checkCount,
  checkFunction,
  checkOptions,
  invalidArgument,
} from '../../support/validate.js';
import { warnOfFailure } from '../../support/warnings.js';
import { clientKey, parseIpv6Subnet } from './client-key.js';
import type { FieldValue } from './fields.js';
import {
  parseHeaderStyles,
  type RateLimitHeaders,
  rateLimitHeaders,
} from './rate-limit-headers.js';
import { checkShape } from './shape.js';

type Awaitable<T> = T | Promise<T>;

export type Limiter = Pick<RateLimiter, 'consume' | 'peek' | 'rulesFor'> &
  Partial<Pick<RateLimiter, 'refund'>>;

/** How a request is counted. `Call` is the framework's request or context. */
export interface AdmissionOptions<Call> {
  /** Whose budget a request spends. Default, and for `undefined`: `client`, made from its address. */
  key?: ((call: Call, client: string) => Awaitable<string | number | undefined>) | undefined;
  /** A request for which this is true spends nothing and gets no headers. Default: none is skipped. */
  skip?: ((call: Call) => Awaitable<boolean>) | undefined;
  /** The permits that a request spends. More than a rule can ever give is refused. Default: 1. */
  cost?: number | ((call: Call) => Awaitable<number>) | undefined;
  /**
   * Which requests count. Every request spends its permits first, and one that turns out not to
   * count gets them back, so attempts made side by side cannot pass the limit. Default: `'all'`.
   */
  count?: 'all' | 'failed' | 'successful' | undefined;
  /** For `count`: whether a request that ended with `status` failed. Default: from 400 up. */
  isFailure?: ((call: Call, status: number) => Awaitable<boolean>) | undefined;
  /** Once a key is refused, it is blocked for this long. Default: it is not blocked. */
  blockDuration?: Duration | undefined;
  /** Whom the requests are for, to an `adaptive` limiter. Default: `'user'`. */
  priority?: RateLimitPriority | undefined;
  /** The style of the headers that report the limit. Default: `'ietf'`, the current draft. */
  headers?: RateLimitHeaders | undefined;
  /** IPv6 clients in one network of this prefix length share a budget. Default: 56. */
  ipv6Subnet?: number | undefined;
}

export interface Decision {
  readonly result: RateLimitResult;
  /** The headers that report it. `sent` reads those that the response already has. */
  headers(sent: (name: string) => FieldValue): Record<string, string>;
  /** Present if the request was allowed, and how it ends decides whether it counts. */
  readonly reservation: Reservation | undefined;
}

/** Permits that are spent until the request's outcome is known. Neither method rejects. */
export interface Reservation {
  /** Whether a request that ended with `status` keeps them spent. */
  counts(status: number): Promise<boolean>;
  refund(): Promise<void>;
}

export const ADMISSION_OPTIONS = [
  'key',
  'skip',
  'cost',
  'count',
  'isFailure',
  'blockDuration',
  'priority',
  'headers',
  'ipv6Subnet',
] satisfies (keyof AdmissionOptions<unknown>)[];

export function checkAdmission<Call>(options: AdmissionOptions<Call>, limiter?: Limiter): void {
  const {
    key,
    skip,
    cost = 1,
    count = 'all',
    isFailure,
    blockDuration,
    priority = 'user',
  } = options;
  checkChoice(count, 'count', ['all', 'failed', 'successful']);
  if (count !== 'all' && limiter !== undefined && typeof limiter.refund !== 'function') {
    throw invalidArgument('A limiter used with count', limiter, 'what createRateLimiter returns');
  }
  if (isFailure !== undefined) checkFunction(isFailure, 'isFailure');
  if (blockDuration !== undefined) parseSpan(blockDuration, 'blockDuration');
  if (key !== undefined) checkFunction(key, 'key');
  if (skip !== undefined) checkFunction(skip, 'skip');
  if (typeof cost !== 'function') checkCount(cost, 'cost', 0);
  checkChoice(priority, 'priority', ['user', 'background']);
  parseHeaderStyles(options.headers);
  parseIpv6Subnet(options.ipv6Subnet);
}

/** Checks the limiter and the options of `owner`, whose options of its own, `callbacks`, are functions. */
export function checkLimit<Call>(
  limiter: Limiter,
  options: AdmissionOptions<Call>,
  owner: string,
  callbacks: readonly string[],
): void {
  checkShape(limiter, 'rulesFor', `The first argument of ${owner}`, 'a rate limiter');
  checkOptions(options, [...ADMISSION_OPTIONS, ...callbacks], owner);
  checkAdmission(options, limiter);
  for (const name of callbacks) {
    const callback: unknown = Reflect.get(options, name);
    if (callback !== undefined) checkFunction(callback, name);
  }
}

/**
 * Spends from `limiter` for one request, unless that is skipped. The caller reads `address` before
 * any wait, because a socket that has closed no longer knows it.
 */
export async function decide<Call>(
  limiter: Limiter,
  options: AdmissionOptions<Call>,
  call: Call,
  address: string | undefined,
): Promise<Decision | undefined> {
  const { key, skip, cost = 1, priority = 'user', blockDuration, headers, ipv6Subnet } = options;
  if (skip !== undefined && (await skip(call))) return undefined;
  const client = clientKey(address, ipv6Subnet);
  const spender = (key && (await key(call, client))) ?? client;
  const permits = typeof cost === 'function' ? await cost(call) : cost;
  const result = await spend(limiter, spender, {
    cost: permits,
    priority,
    blockDuration,
    detailed: true,
  });
  const refund = () => limiter.refund?.(spender, { cost: permits, priority, of: result });
  return {
    result,
    headers: (sent) =>
      rateLimitHeaders(result, limiter.rulesFor(spender), parseHeaderStyles(headers), sent),
    reservation: result.allowed ? reserve(options, call, refund) : undefined,
  };
}

function reserve<Call>(
  { count = 'all', isFailure }: AdmissionOptions<Call>,
  call: Call,
  refund: () => unknown,
): Reservation | undefined {
  if (count === 'all') return undefined;
  return {
    async counts(status) {
      try {
        const failed = isFailure === undefined ? status >= 400 : await isFailure(call, status);
        return Boolean(failed) === (count === 'failed');
      } catch (error) {
        warnOfFailure(error, "A rate limit's isFailure threw, so the request was counted.");
        return true;
      }
    },
    async refund() {
      try {
        await refund();
      } catch (error) {
        if ((error as RateLimitError | undefined)?.code === 'LIMITER_CLOSED') return;
        warnOfFailure(error, 'A rate limit could not give a permit back, so the request counted.');
      }
    },
  };
}

/**
 * Settles a reservation by the response's status. If the client leaves before the answer, the
 * request counts: the handler may well have run, and hanging up must not earn a free attempt.
 */
export function settleOnFinish(reservation: Reservation, response: ServerResponse): void {
  response.once('finish', () => {
    // Under HTTP/2 an aborted response finishes too.
    if (response.writableEnded) void settle(reservation, response.statusCode);
  });
}

/** Gives the permits back unless a request that ended with `status` counts. Never rejects. */
export async function settle(reservation: Reservation, status: number): Promise<void> {
  if (!(await reservation.counts(status))) await reservation.refund();
}

/** A cost often comes from the request, so one that can never be paid is a refusal and not a fault. */
async function spend(
  limiter: Limiter,
  key: string | number,
  options: SpendOptions,
): Promise<RateLimitResult> {
  try {
    return await limiter.consume(key, options);
  } catch (error) {
    const { code, rule } = error as RateLimitError;
    if (code !== 'COST_TOO_HIGH') throw error;
    const status = await limiter.peek(key, { cost: 0, detailed: true });
    return { ...status, allowed: false, retryAfter: Infinity, rule: rule ?? status.rule };
  }
}
