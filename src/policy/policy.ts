import { parseDuration, parseTtl } from '../support/duration.js';
import {
  checkBoolean,
  checkCount,
  checkFunction,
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
  StandardSchema,
} from './options.js';

const MAX_TAGS = 1000;
const MAX_TAG_LENGTH = 1024;

type OfValue = (value: unknown) => unknown;

/** A TTL per tier, fastest first. */
export type TierTtls = readonly (number | undefined)[];

/** Whether a value has the shape that the application expects. It may throw or reject. */
type Validator = (value: unknown) => boolean | Promise<boolean>;

/** A call's options, checked, in ms, and laid over the defaults of its namespace and cache. */
export interface Policy extends OriginLimits {
  readonly nonBlocking: boolean;
  readonly strict: boolean;
  readonly ttl: number | OfValue | undefined;
  readonly tierTtls: TierTtls | undefined;
  /** A share of the TTL if it is 1 or less, and otherwise ms. */
  readonly jitter: number;
  readonly negativeTtl: number | undefined;
  readonly shouldCache: OfValue | undefined;
  readonly tags: readonly string[] | undefined;
  readonly metadata: unknown;
  readonly sliding: number | undefined;
  readonly staleWhileRevalidate: number;
  readonly staleIfError: number;
  readonly refreshThreshold: number | OfValue;
  readonly refreshAllStores: boolean;
  readonly softTimeout: number;
  readonly timeout: number;
  readonly leaseWait: number | undefined;
  readonly validate: Validator | undefined;
  readonly forceRefresh: boolean;
  readonly signal: AbortSignal | undefined;
  readonly raw: boolean;
}

export const BASE_POLICY: Policy = {
  nonBlocking: false,
  strict: false,
  ttl: undefined,
  tierTtls: undefined,
  jitter: 0,
  negativeTtl: undefined,
  shouldCache: undefined,
  tags: undefined,
  metadata: undefined,
  sliding: undefined,
  staleWhileRevalidate: 0,
  staleIfError: 0,
  refreshThreshold: 0,
  refreshAllStores: false,
  softTimeout: Infinity,
  timeout: Infinity,
  leaseWait: undefined,
  validate: undefined,
  maxLoadAge: 60_000,
  retry: undefined,
  circuitBreaker: undefined,
  concurrency: undefined,
  rateLimit: undefined,
  forceRefresh: false,
  signal: undefined,
  raw: false,
};

export const WRITE_OPTIONS = ['nonBlocking', 'strict'];
export const SET_OPTIONS = [
  ...WRITE_OPTIONS,
  ...['ttl', 'tierTtls', 'jitter', 'negativeTtl', 'shouldCache', 'tags', 'metadata', 'sliding'],
  ...['staleWhileRevalidate', 'staleIfError'],
];
export const DEFAULT_OPTIONS = [
  ...SET_OPTIONS,
  ...['refreshThreshold', 'refreshAllStores', 'softTimeout', 'timeout', 'maxLoadAge'],
  ...['retry', 'circuitBreaker', 'concurrency', 'rateLimit', 'leaseWait', 'validate'],
];
export const WRAP_OPTIONS = [...DEFAULT_OPTIONS, 'forceRefresh', 'signal', 'raw'];

/** Where options were given. */
export interface OptionSite {
  /** The call to name in an error. */
  readonly owner: string;
  readonly known: readonly string[];
  /** The key prefix of the namespace. Circuits and concurrency limits are shared within it. */
  readonly scope: string;
  readonly tierCount: number;
}

type Parser<T> = (value: unknown, name: string, site: OptionSite, base: Policy) => T;

const PARSERS: { [Name in keyof Policy]: Parser<Policy[Name]> } = {
  nonBlocking: checkBoolean,
  strict: checkBoolean,
  ttl: (value, name, _site, base) =>
    typeof value === 'function'
      ? orElse(checkSyncFunction(value as OfValue, name), base.ttl)
      : parseTtl(value, name),
  tierTtls: parseTierTtls,
  jitter: parseJitter,
  negativeTtl: (value, name) => (value === false ? undefined : parseTtl(value, name)),
  shouldCache: (value, name) => checkFunction(value as OfValue, name),
  tags: (value, name, _site, base) => parseTags(value, name, base.tags),
  metadata: (value) => value,
  sliding: (value, name) => (value === false ? undefined : parseTtl(value, name)),
  staleWhileRevalidate: parseDuration,
  staleIfError: parseDuration,
  refreshThreshold: (value, name, _site, base) =>
    typeof value === 'function'
      ? orElse(checkSyncFunction(value as OfValue, name), base.refreshThreshold)
      : parseDuration(value, name),
  refreshAllStores: checkBoolean,
  softTimeout: parseDuration,
  timeout: parseTtl,
  leaseWait: parseDuration,
  validate: parseValidator,
  maxLoadAge: parseTtl,
  retry: parseRetry,
  circuitBreaker: (value, _name, site) => parseCircuit(value, site.scope),
  concurrency: (value, _name, site) => parseConcurrency(value, site.scope),
  rateLimit: parseRateLimit,
  forceRefresh: checkBoolean,
  signal: parseSignal,
  raw: checkBoolean,
};

/** Lays `options` over `base`. An option that is `undefined` or `null` keeps the default. */
export function resolvePolicy(base: Policy, options: unknown, site: OptionSite): Policy {
  checkOptions(options, site.known, site.owner);
  const given = options as Record<string, unknown>;
  const policy: Record<string, unknown> = { ...base };
  for (const name in given) {
    const value = given[name];
    if (value === undefined || value === null || !Object.hasOwn(PARSERS, name)) continue;
    policy[name] = PARSERS[name as keyof Policy](value, name, site, base);
  }
  return policy as unknown as Policy;
}

/** Checks tags, and adds them to `inherited` without repeats. Undefined if there are none. */
export function parseTags(
  value: unknown,
  name: string,
  inherited: readonly string[] = [],
): string[] | undefined {
  if (!Array.isArray(value)) throw invalidOption(name, value, 'an array of strings');
  const tags = [...new Set([...inherited, ...Array.from(value, checkTag)])];
  if (tags.length > MAX_TAGS) throw invalidOption(name, tags.length, `${MAX_TAGS} tags at most`);
  return tags.length === 0 ? undefined : tags;
}

export function checkTag(tag: unknown): string {
  const text = checkText(tag, 'A tag');
  if (text.length <= MAX_TAG_LENGTH) return text;
  throw invalidOption('A tag', tag, `${MAX_TAG_LENGTH} characters at most`);
}

/** A function that has no answer for a value leaves it to the default. */
function orElse(own: OfValue, inherited: number | OfValue | undefined): OfValue {
  return (value) => own(value) ?? (typeof inherited === 'function' ? inherited(value) : inherited);
}

function parseTierTtls(value: unknown, name: string, { tierCount }: OptionSite): TierTtls {
  if (!Array.isArray(value) || value.length > tierCount) {
    throw invalidOption(name, value, `an array of durations, one per tier (${tierCount})`);
  }
  return Array.from(value, (ttl, at) =>
    ttl === undefined || ttl === null ? undefined : parseTtl(ttl, `${name}[${at}]`),
  );
}

function parseJitter(value: unknown, name: string): number {
  if (typeof value === 'number' && value >= 0 && value <= 1) return value;
  if (typeof value !== 'string') {
    throw invalidOption(name, value, "a share from 0 to 1, or a duration such as '5s'");
  }
  const ms = parseDuration(value, name);
  return ms > 1 ? ms : 0;
}

function parseSignal(value: unknown, name: string): AbortSignal {
  if (value instanceof AbortSignal) return value;
  throw invalidOption(name, value, 'an AbortSignal');
}

function parseValidator(given: unknown, name: string): Validator | undefined {
  if (given === false) return undefined;
  // First, because some libraries' schemas are functions too.
  const schema = (given as Partial<StandardSchema>)['~standard'];
  if (typeof schema?.validate === 'function') {
    return (value) => judge(schema.validate(value), (result) => !result.issues);
  }
  if (typeof given === 'function') return (value) => judge(given(value), Boolean);
  throw invalidOption(name, given, 'a function or a Standard Schema');
}

function judge<T>(result: T | Promise<T>, passes: (result: T) => boolean) {
  const isAsync = typeof (result as Partial<Promise<T>> | undefined)?.then === 'function';
  return isAsync ? Promise.resolve(result).then(passes) : passes(result as T);
}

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
