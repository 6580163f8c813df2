import { types } from 'node:util';
import { checkBoolean, invalidOption } from '../../support/validate.js';

/** Names to match. A string is a whole name, or a prefix if it ends in `*`. */
export type NamePatterns = readonly (string | RegExp)[];

/** Which requests share a response. Unlike a key of your own, these leave the check for credentials on. */
export interface SharingOptions {
  /** Query parameters that do not change the response, such as `['utm_*']`, or `true` for all. Default: none. */
  ignoreQuery?: boolean | NamePatterns | undefined;
  /** Whether `?a=1&b=2` and `?b=2&a=1` share a response. Default: false. */
  sortQuery?: boolean | undefined;
  /** Cookies that are not credentials, such as `['_ga*']`, or `true` for all. Default: none. */
  ignoreCookies?: boolean | NamePatterns | undefined;
  /** Request headers whose values select the response. They are added to its `Vary`. Default: none. */
  vary?: readonly string[] | undefined;
  /**
   * Request headers that count as credentials, besides `Authorization` and `Cookie`, which always do.
   * Default: `CREDENTIAL_HEADERS`, which has `X-API-Key`, `X-Auth-Token` and the like.
   */
  credentialHeaders?: readonly string[] | undefined;
}

/** `SharingOptions`, checked. Header names are in lower case. */
export interface SharingRules {
  readonly ignoresParameter: ((name: string) => boolean) | undefined;
  readonly sortQuery: boolean;
  readonly ignoresCookie: ((name: string) => boolean) | undefined;
  readonly vary: readonly string[];
  readonly credentialHeaders: ReadonlySet<string>;
}

export const SHARING_OPTIONS = [
  'ignoreQuery',
  'sortQuery',
  'ignoreCookies',
  'vary',
  'credentialHeaders',
] as const;

/** The default of `credentialHeaders`: API keys, tokens, and the identities that gateways pass on. */
export const CREDENTIAL_HEADERS: readonly string[] = Object.freeze([
  ...['proxy-authorization', 'x-authorization', 'x-forwarded-authorization'],
  ...['x-api-key', 'api-key', 'apikey', 'x-apikey', 'x-api-token', 'x-goog-api-key'],
  ...['x-auth-token', 'x-access-token', 'access-token', 'auth-token', 'x-token', 'private-token'],
  ...['x-session-token', 'x-session-id', 'x-amz-security-token', 'x-functions-key'],
  ...['ocp-apim-subscription-key', 'cf-access-jwt-assertion', 'x-goog-iap-jwt-assertion'],
  ...['x-amzn-oidc-data', 'x-ms-client-principal', 'x-forwarded-access-token'],
  ...['x-forwarded-user', 'x-auth-request-user', 'remote-user'],
]);

const HEADER_NAME = /^[\w!#$%&'+.^`|~-]+$/;

export const DEFAULT_RULES: SharingRules = readSharingRules({});

export function readSharingRules(options: SharingOptions): SharingRules {
  const { sortQuery = false, vary = [], credentialHeaders = CREDENTIAL_HEADERS } = options;
  const credentials = new Set(headerNames(credentialHeaders, 'credentialHeaders'));
  // Cookies are judged one by one, because of `ignoreCookies`.
  credentials.add('authorization').delete('cookie');
  return {
    ignoresParameter: matcherOf(options.ignoreQuery, 'ignoreQuery'),
    sortQuery: checkBoolean(sortQuery, 'sortQuery'),
    ignoresCookie: matcherOf(options.ignoreCookies, 'ignoreCookies'),
    vary: [...new Set(headerNames(vary, 'vary'))].sort(),
    credentialHeaders: credentials,
  };
}

function headerNames(names: unknown, option: string): string[] {
  if (!Array.isArray(names)) throw invalidOption(option, names, 'an array of header names');
  return names.map((name) => {
    if (typeof name === 'string' && HEADER_NAME.test(name)) return name.toLowerCase();
    throw invalidOption(`Each of ${option}`, name, "one header's name, such as 'X-Tenant'");
  });
}

function matcherOf(patterns: unknown, option: string): ((name: string) => boolean) | undefined {
  if (patterns === undefined || patterns === false) return undefined;
  if (patterns === true) return () => true;
  if (!Array.isArray(patterns)) throw invalidOption(option, patterns, 'true or an array of names');
  const tests = patterns.map((pattern: unknown): ((name: string) => boolean) => {
    // Not `test`, which keeps a position from call to call if the expression has the `g` flag.
    if (types.isRegExp(pattern)) return (name) => name.search(pattern) !== -1;
    if (typeof pattern !== 'string' || !/^(?:[^*]+\*?|\*)$/.test(pattern)) {
      throw invalidOption(
        `Each of ${option}`,
        pattern,
        "a name, a prefix such as 'utm_*', or a RegExp",
      );
    }
    if (!pattern.endsWith('*')) return (name) => name === pattern;
    const prefix = pattern.slice(0, -1);
    return (name) => name.startsWith(prefix);
  });
  return (name) => tests.some((matches) => matches(name));
}
