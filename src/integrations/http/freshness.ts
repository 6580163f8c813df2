import { STATUS_CODES } from 'node:http';
import CachePolicy from 'http-cache-semantics';
import { parseHttpDate } from './dates.js';
import { directivesOf, type Fields, textOf } from './fields.js';

/** How long a response may be used, in ms from when it was made. */
export interface Freshness {
  /** Negative if it was already stale. */
  readonly freshFor: number;
  /** These two count from the end of `freshFor`. */
  readonly staleWhileRevalidate: number;
  readonly staleIfError: number;
}

/** The stale windows of a response that names none. */
export type StaleDefaults = Omit<Freshness, 'freshFor'>;

/** RFC 9111, section 1.2.2: any greater number of seconds counts as this. */
const MAX_SECONDS = 2 ** 31;
const LIFETIMES = ['s-maxage', 'max-age'];
const ANONYMOUS_GET = { method: 'GET', headers: {} };

/** The seconds that a response has spent in caches before this one. An invalid `Age` counts as 0. */
export function ageOf(headers: Fields): number {
  const age = Number.parseInt(textOf(headers.age), 10);
  return age > 0 ? Math.min(age, MAX_SECONDS) : 0;
}

/** As `ageOf`, but no less than the whole seconds since its `Date` (RFC 9111, section 4.2.3). */
export function initialAgeOf(headers: Fields): number {
  const sinceDate = Math.floor(
    (Date.now() - (parseHttpDate(textOf(headers.date)) ?? Number.NaN)) / 1000,
  );
  return Math.max(ageOf(headers), sinceDate || 0);
}

/** What its headers allow a shared cache to do with a response. Undefined if it could never be used. */
export function freshnessOf(
  status: number,
  headers: Fields,
  defaults: StaleDefaults,
): Freshness | undefined {
  const directives = directivesOf(headers['cache-control']);
  if (directives.has('must-understand') && STATUS_CODES[status] === undefined) return undefined;
  const policy = policyOf(status, headers, directives);
  const lifetime = Math.min(policy.maxAge(), MAX_SECONDS);
  // The route's stale windows must not keep a response that has said nothing about caching.
  if (!policy.storable() || (lifetime <= 0 && !isExplicit(headers, directives))) return undefined;

  const mayBeStale = !directives.has('must-revalidate') && !directives.has('proxy-revalidate');
  const window = (name: string, otherwise: number): number => {
    if (!mayBeStale) return 0;
    return directives.has(name) ? secondsOf(directives.get(name)) * 1000 : otherwise;
  };
  const freshFor = Math.floor((lifetime - initialAgeOf(headers)) * 1000);
  const staleWhileRevalidate = window('stale-while-revalidate', defaults.staleWhileRevalidate);
  const staleIfError = window('stale-if-error', defaults.staleIfError);
  if (freshFor + Math.max(staleWhileRevalidate, staleIfError) <= 0) return undefined;
  return { freshFor, staleWhileRevalidate, staleIfError };
}

/**
 * The library weighs `s-maxage`, `max-age`, `Expires`, `Last-Modified` and the status. It is given
 * only those, because it reads directives in lower case alone, takes `proxy-revalidate` for "never
 * fresh", and refuses a status that it does not know even if the response has a lifetime.
 */
function policyOf(status: number, headers: Fields, directives: Map<string, string>) {
  const lifetimes = LIFETIMES.filter((name) => directives.has(name));
  const given = lifetimes.map((name) => `${name}=${secondsOf(directives.get(name))}`);
  if (directives.has('public')) given.push('public');
  const response = {
    status: isExplicit(headers, directives) ? 200 : status,
    headers: {
      'cache-control': given.join(','),
      expires: headers.expires === undefined ? undefined : expiryOf(textOf(headers.expires)),
      date: dateOf(headers.date),
      'last-modified': dateOf(headers['last-modified']),
    },
  };
  return new CachePolicy(ANONYMOUS_GET, response) as CachePolicy & { maxAge(): number };
}

/** An invalid date is in the past (RFC 9111, section 5.3). */
function expiryOf(expires: string): string {
  return new Date(parseHttpDate(expires) ?? 0).toUTCString();
}

function dateOf(field: Fields[string]): string {
  const time = parseHttpDate(textOf(field));
  return time === undefined ? '' : new Date(time).toUTCString();
}

function isExplicit(headers: Fields, directives: Map<string, string>): boolean {
  return headers.expires !== undefined || LIFETIMES.some((name) => directives.has(name));
}

function secondsOf(argument = ''): number {
  return /^\d+$/.test(argument) ? Math.min(Number(argument), MAX_SECONDS) : 0;
}
