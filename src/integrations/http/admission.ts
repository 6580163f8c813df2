import type { RateLimitError } from '../../rate-limit/errors.js';
import type { RateLimiter } from '../../rate-limit/limiter.js';
import type { ConsumeOptions, RateLimitPriority, RateLimitResult } from '../../rate-limit/types.js';
import { checkChoice, checkCount, checkFunction } from '../../support/validate.js';
import { clientKey, parseIpv6Subnet } from './client-key.js';
import type { FieldValue } from './fields.js';
import {
  parseHeaderStyles,
  type RateLimitHeaders,
  rateLimitHeaders,
} from './rate-limit-headers.js';

type Awaitable<T> = T | Promise<T>;

export type Limiter = Pick<RateLimiter, 'consume' | 'peek' | 'rulesFor'>;

/** How a request is counted. `Call` is Express's request, or Nest's execution context. */
export interface AdmissionOptions<Call> {
  /** Whose budget a request spends. Default, and for `undefined`: `client`, made from its address. */
  key?: ((call: Call, client: string) => Awaitable<string | number | undefined>) | undefined;
  /** A request for which this is true spends nothing and gets no headers. Default: none is skipped. */
  skip?: ((call: Call) => Awaitable<boolean>) | undefined;
  /** The permits that a request spends. More than a rule can ever give is refused. Default: 1. */
  cost?: number | ((call: Call) => Awaitable<number>) | undefined;
  /** Whom the requests are for, to an `adaptive` limiter. Default: `'user'`. */
  priority?: RateLimitPriority | undefined;
  /** The style of the headers that report the limit. Default: `'ietf'`, the current draft. */
  headers?: RateLimitHeaders | undefined;
  /** IPv6 clients in one network of this prefix length share a budget. Default: 56. */
  ipv6Subnet?: number | undefined;
}

interface Decision {
  readonly result: RateLimitResult;
  /** The headers that report it. `sent` reads those that the response already has. */
  headers(sent: (name: string) => FieldValue): Record<string, string>;
}

export const ADMISSION_OPTIONS = ['key', 'skip', 'cost', 'priority', 'headers', 'ipv6Subnet'];

export function checkAdmission<Call>(options: AdmissionOptions<Call>): void {
  const { key, skip, cost = 1, priority = 'user' } = options;
  if (key !== undefined) checkFunction(key, 'key');
  if (skip !== undefined) checkFunction(skip, 'skip');
  if (typeof cost !== 'function') checkCount(cost, 'cost', 0);
  checkChoice(priority, 'priority', ['user', 'background']);
  parseHeaderStyles(options.headers);
  parseIpv6Subnet(options.ipv6Subnet);
}

/**
 * Spends from `limiter` for one request, unless that is skipped. The caller reads `address` before
 * any wait, because a socket that has closed no longer knows it.
 */
export async function decide<Call>(
  limiter: Limiter,
  { key, skip, cost = 1, priority = 'user', headers, ipv6Subnet }: AdmissionOptions<Call>,
  call: Call,
  address: string | undefined,
): Promise<Decision | undefined> {
  if (skip !== undefined && (await skip(call))) return undefined;
  const client = clientKey(address, ipv6Subnet);
  const spender = (key && (await key(call, client))) ?? client;
  const permits = typeof cost === 'function' ? await cost(call) : cost;
  const result = await spend(limiter, spender, { cost: permits, priority });
  return {
    result,
    headers: (sent) =>
      rateLimitHeaders(result, limiter.rulesFor(spender), parseHeaderStyles(headers), sent),
  };
}

/** A cost often comes from the request, so one that can never be paid is a refusal and not a fault. */
async function spend(
  limiter: Limiter,
  key: string | number,
  options: ConsumeOptions,
): Promise<RateLimitResult> {
  try {
    return await limiter.consume(key, options);
  } catch (error) {
    const { code, rule } = error as RateLimitError;
    if (code !== 'COST_TOO_HIGH') throw error;
    const status = await limiter.peek(key, { cost: 0 });
    return { ...status, allowed: false, retryAfter: Infinity, rule: rule ?? status.rule };
  }
}
