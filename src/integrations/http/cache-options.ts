import type { DefaultOptions, WrapOptions } from '../../policy/options.js';
import { type Duration, parseTtl } from '../../support/duration.js';
import {
  checkBoolean,
  checkCount,
  checkFunction,
  checkOptions,
  invalidOption,
} from '../../support/validate.js';
import type { StaleDefaults } from './freshness.js';
import { readStaleDefaults, wrapOptionsFor } from './header-rules.js';
import { checkWrapOptions, wrapOptionsBut } from './loads.js';
import type { Audience } from './sharing.js';
import {
  readSharingRules,
  SHARING_OPTIONS,
  type SharingOptions,
  type SharingRules,
} from './sharing-options.js';
import { chosenTtls, isStored } from './stored.js';

/** A handler runs once for a request, and `statuses` says whether a 404 is stored. */
const UNAVAILABLE = ['retry', 'negativeTtl'] as const;

/** The options of `wrap` that are not described here are passed on to it. */
export interface ResponseCacheOptions<Req, Res>
  extends SharingOptions,
    Omit<
      DefaultOptions,
      'ttl' | 'tags' | 'shouldCache' | 'refreshThreshold' | (typeof UNAVAILABLE)[number]
    > {
  /**
   * How long a response is fresh. A function sees its status and headers. With `'headers'`, the
   * response's `Cache-Control` and `Expires` decide, as in a shared cache (RFC 9111). Default: the cache's.
   */
  ttl?: Duration | 'headers' | ((req: Req, res: Res) => Duration | undefined) | undefined;
  /** A hit with less than this left starts a refresh. Default: the cache's. */
  refreshThreshold?: Duration | undefined;
  /** Names by which `invalidateOn` and `invalidateTags` drop the response. Default: none. */
  tags?: readonly string[] | ((req: Req) => readonly string[]) | undefined;
  /**
   * Requests with the same key share a response. `undefined` leaves a request uncached.
   * Default: `url`, which is the scheme, host, path and query.
   *
   * **A key turns off the check for credentials**, so it must name the user if the response depends
   * on one. To merge URLs or skip a cookie, use `ignoreQuery`, `sortQuery` or `ignoreCookies` instead.
   */
  key?: ((req: Req, url: string) => string | undefined) | undefined;
  /** The response is the same for everyone, so credentials do not bypass the cache. Default: false. */
  public?: boolean | undefined;
  /** Sees the status and headers of a response that could be stored, and can refuse it. Default: all are stored. */
  shouldCache?: ((req: Req, res: Res) => boolean) | undefined;
  /** The statuses to store, from 200 to 499 but for 206 and 304. Default: `[200]`, or all of those with `ttl: 'headers'`. */
  statuses?: readonly number[] | undefined;
  /** A longer body is sent and not stored. Default: 1 MiB. */
  maxBodyBytes?: number | undefined;
  /** A body that is not complete this long after its headers is sent and not stored. `0` is no limit. Default: 10 s. */
  maxBodyTime?: Duration | undefined;
  /** The `Cache-Control` header for cacheable responses that have none. Default: none. */
  cacheControl?: string | undefined;
  /** Whether a client's `no-cache` or `max-age=0` runs the handler and replaces the entry. Default: false. */
  allowReload?: boolean | ((req: Req) => boolean) | undefined;
}

export interface Settings<Req, Res> {
  /** What every call of `wrap` is given. */
  readonly wrap: WrapOptions & { raw: true };
  readonly ttl: ((req: Req, res: Res) => Duration | undefined) | undefined;
  /** Set only with `ttl: 'headers'`. */
  readonly staleDefaults: StaleDefaults | undefined;
  readonly rules: SharingRules;
  readonly tags: ((req: Req) => readonly string[]) | undefined;
  readonly key: ResponseCacheOptions<Req, Res>['key'];
  readonly audience: Audience;
  readonly shouldCache: ResponseCacheOptions<Req, Res>['shouldCache'];
  readonly statuses: ReadonlySet<number>;
  readonly maxBodyBytes: number;
  readonly maxBodyTime: number;
  readonly cacheControl: string | undefined;
  readonly allowReload: (req: Req) => boolean;
}

const KNOWN = [
  ...wrapOptionsBut(UNAVAILABLE),
  ...SHARING_OPTIONS,
  ...['key', 'public', 'statuses', 'maxBodyBytes', 'maxBodyTime', 'cacheControl', 'allowReload'],
];

const STORABLE_STATUSES = Array.from({ length: 300 }, (_, index) => 200 + index).filter(isStorable);

export function readSettings<Req, Res>(
  options: ResponseCacheOptions<Req, Res>,
  owner: string,
): Settings<Req, Res> {
  checkOptions(options, KNOWN, owner);
  const {
    ttl,
    tags,
    key,
    public: isPublic = false,
    shouldCache,
    statuses = ttl === 'headers' ? STORABLE_STATUSES : [200],
    maxBodyBytes = 1024 * 1024,
    maxBodyTime = 10_000,
    cacheControl,
    allowReload = false,
    ignoreQuery,
    sortQuery,
    ignoreCookies,
    vary,
    credentialHeaders,
    ...passed
  } = options;
  if (typeof passed.refreshThreshold === 'function') {
    throw invalidOption('refreshThreshold', passed.refreshThreshold, 'a duration');
  }
  const wrap = {
    ...passed,
    ttl: typeof ttl === 'function' ? chosenTtl : ttl === 'headers' ? undefined : ttl,
    tags: typeof tags === 'function' ? undefined : tags,
  };
  checkWrapOptions(wrap, KNOWN, owner);
  if (typeof allowReload !== 'function') checkBoolean(allowReload, 'allowReload');
  const staleDefaults = ttl === 'headers' ? readStaleDefaults(passed) : undefined;
  return {
    wrap: {
      ...wrap,
      ...(staleDefaults && wrapOptionsFor(staleDefaults)),
      shouldCache: isStored,
      retry: false,
      negativeTtl: false,
      raw: true,
    },
    staleDefaults,
    rules: readSharingRules({ ignoreQuery, sortQuery, ignoreCookies, vary, credentialHeaders }),
    ttl: typeof ttl === 'function' ? ttl : undefined,
    tags: typeof tags === 'function' ? tags : undefined,
    key: key === undefined ? undefined : checkFunction(key, 'key'),
    audience: { ownKey: key !== undefined, isPublic: checkBoolean(isPublic, 'public') },
    shouldCache: shouldCache === undefined ? undefined : checkFunction(shouldCache, 'shouldCache'),
    statuses: parseStatuses(statuses),
    maxBodyBytes: checkCount(maxBodyBytes, 'maxBodyBytes', 0),
    maxBodyTime: parseTtl(maxBodyTime, 'maxBodyTime'),
    cacheControl: cacheControl === undefined ? undefined : checkHeaderValue(cacheControl),
    allowReload: typeof allowReload === 'function' ? allowReload : () => allowReload,
  };
}

function chosenTtl(value: unknown): number | undefined {
  return isStored(value) ? chosenTtls.get(value) : undefined;
}

function isStorable(status: number): boolean {
  const inRange = Number.isInteger(status) && status >= 200 && status < 500;
  return inRange && status !== 206 && status !== 304;
}

function parseStatuses(statuses: unknown): Set<number> {
  if (!Array.isArray(statuses) || statuses.length === 0) {
    throw invalidOption('statuses', statuses, 'an array of one or more status codes');
  }
  for (const status of statuses) {
    if (isStorable(status)) continue;
    throw invalidOption('Each of statuses', status, 'from 200 to 499, other than 206 and 304');
  }
  return new Set(statuses);
}

function checkHeaderValue(value: unknown): string {
  if (typeof value === 'string' && /^[\x20-\x7e]+$/.test(value)) return value;
  throw invalidOption('cacheControl', value, "a header value such as 'public, max-age=60'");
}
