import type { DefaultOptions, WrapOptions } from '../../policy/options.js';
import { parseDuration } from '../../support/duration.js';
import { invalidOption } from '../../support/validate.js';
import { textOf } from './fields.js';
import type { StaleDefaults } from './freshness.js';
import type { ResponseHead } from './headers.js';
import { digest } from './keys.js';
import { type Incoming, urlOf } from './request-key.js';
import type { SharingRules } from './sharing-options.js';
import { isStored } from './stored.js';

/** How long an expired response is kept, for revalidation and `stale-if-error`, unless the route says longer. */
const KEPT_WHEN_STALE = 3_600_000;
/** These would overrule the lifetime that a response gives itself. */
const CONFLICTING = ['refreshThreshold', 'sliding', 'tierTtls'] as const;

export function readStaleDefaults(options: DefaultOptions): StaleDefaults {
  for (const name of CONFLICTING) {
    if (options[name] === undefined) continue;
    throw invalidOption(name, options[name], "left out when ttl is 'headers'");
  }
  return {
    staleWhileRevalidate: parseDuration(options.staleWhileRevalidate ?? 0, 'staleWhileRevalidate'),
    staleIfError: parseDuration(options.staleIfError ?? 0, 'staleIfError'),
  };
}

/**
 * The options of `wrap` for `ttl: 'headers'`. Its stale windows are fixed before the response is
 * known, but its TTL and threshold are not. So the entry lives to the end of the response's
 * `stale-while-revalidate`, and is refreshed in that last part.
 */
export function wrapOptionsFor(defaults: StaleDefaults): WrapOptions {
  return {
    ttl(value) {
      if (!isStored(value) || value.freshness === undefined) return undefined;
      // A TTL of 0 would mean for ever.
      return Math.max(1, value.freshness.freshFor + value.freshness.staleWhileRevalidate);
    },
    refreshThreshold: (value) => (isStored(value) ? value.freshness?.staleWhileRevalidate : 0),
    refreshAllStores: true,
    staleWhileRevalidate: 0,
    staleIfError: Math.max(KEPT_WHEN_STALE, defaults.staleIfError),
    sliding: false,
  };
}

/** The tag of all the responses that are stored for a URL, whatever their keys and variants. */
export function urlTagOf(req: Incoming, rules: SharingRules, path = req.originalUrl): string {
  return `http:url:${digest(urlOf(req, rules, path))}`;
}

/** What a successful write outdates: its URL, and those on its host that it names (RFC 9111, section 4.4). */
export function tagsWrittenBy(
  req: Incoming,
  res: Pick<ResponseHead, 'getHeader'>,
  rules: SharingRules,
): string[] {
  const tags = [urlTagOf(req, rules)];
  const { host, ':authority': authority } = req.headers;
  const base = `${req.protocol ?? 'http'}://${textOf(authority ?? host)}${req.originalUrl}`;
  for (const name of ['location', 'content-location']) {
    const reference = textOf(res.getHeader(name));
    if (reference === '' || !URL.canParse(reference, base)) continue;
    const target = new URL(reference, base);
    if (target.host !== new URL(base).host) continue;
    tags.push(urlTagOf(req, rules, target.pathname + target.search));
  }
  return [...new Set(tags)];
}
