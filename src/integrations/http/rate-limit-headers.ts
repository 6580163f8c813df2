import type { RateLimitResult, RateLimitRule } from '../../rate-limit/types.js';
import { checkChoice } from '../../support/validate.js';
import { type FieldValue, quoted, textOf } from './fields.js';

/**
 * - `'ietf'`: `RateLimit: "api";r=9;t=60` and `RateLimit-Policy: "api";q=10;w=60`, as in
 *   draft-ietf-httpapi-ratelimit-headers from version 8 on.
 * - `'draft-7'`: `RateLimit: limit=10, remaining=9, reset=60` and `RateLimit-Policy: 10;w=60`.
 * - `'legacy'`: `X-RateLimit-Limit`, `X-RateLimit-Remaining` and `X-RateLimit-Reset` (Unix time).
 */
type RateLimitHeaderStyle = 'ietf' | 'draft-7' | 'legacy';

/** One style, one of the drafts together with `'legacy'`, or false for none. */
export type RateLimitHeaders =
  RateLimitHeaderStyle | readonly ['ietf' | 'draft-7', 'legacy'] | false;

export const PROBLEM_CONTENT_TYPE = 'application/problem+json';

const STYLES = ['ietf', 'draft-7', 'legacy'] as const;
/** The largest integer that a structured field can hold. */
const LARGEST = 999_999_999_999_999;

/** Checks the `headers` option, and gives its default. */
export function parseHeaderStyles(value: unknown = 'ietf'): RateLimitHeaderStyle[] {
  if (value === false) return [];
  if (!Array.isArray(value)) return [checkChoice(value, 'headers', STYLES)];
  // The two drafts use the same header names, so they cannot be sent together.
  const [draft, ...others] = value;
  return [
    checkChoice(draft, 'headers[0]', ['ietf', 'draft-7'] as const),
    ...others.map((other, at) => checkChoice(other, `headers[${at + 1}]`, ['legacy'] as const)),
  ];
}

/**
 * The headers that report a decision, with those of a refusal if it is one. `sent` reads what an
 * earlier limiter put on the response: the current draft lists both, the others keep the tighter.
 */
export function rateLimitHeaders(
  result: RateLimitResult,
  rules: readonly RateLimitRule[],
  styles: readonly RateLimitHeaderStyle[],
  sent: (name: string) => FieldValue = () => undefined,
): Record<string, string> {
  const now = Date.now();
  const limit = whole(result.limit);
  const remaining = whole(result.remaining);
  const canRetry = !result.allowed && result.retryAfter !== Infinity;
  // The draft asks that Retry-After name no earlier time than the reset does.
  const wait = canRetry ? Math.max(1, result.retryAfter) : Math.max(0, result.resetAt - now);
  const reset = seconds(wait);
  const isTighter = (left: string | undefined) => !(result.allowed && Number(left) < remaining);
  const headers: Record<string, string> = {};

  if (styles.includes('ietf')) {
    const policies = rules.map(
      (rule) => `${quoted(rule.name)};q=${whole(rule.limit)};w=${seconds(rule.window)}`,
    );
    // `t` is the time until there is more quota, which may be long before all of it is back.
    const refill = Math.min(wait, Math.max(0, (result.refillAt ?? Infinity) - now));
    const more = canRetry ? Math.max(1, refill) : refill;
    const state = `${quoted(result.rule)};r=${remaining};t=${seconds(more)}`;
    headers['RateLimit-Policy'] = listAfter(sent('RateLimit-Policy'), policies.join(', '));
    headers.RateLimit = listAfter(sent('RateLimit'), state);
  }
  if (
    styles.includes('draft-7') &&
    isTighter(/remaining=(\d+)/.exec(textOf(sent('RateLimit')))?.[1])
  ) {
    const policies = rules.map((rule) => `${whole(rule.limit)};w=${seconds(rule.window)}`);
    headers['RateLimit-Policy'] = policies.join(', ');
    headers.RateLimit = `limit=${limit}, remaining=${remaining}, reset=${reset}`;
  }
  if (styles.includes('legacy') && isTighter(sent('X-RateLimit-Remaining')?.toString())) {
    headers['X-RateLimit-Limit'] = String(limit);
    headers['X-RateLimit-Remaining'] = String(remaining);
    headers['X-RateLimit-Reset'] = String(seconds(now + wait));
  }
  if (canRetry) headers['Retry-After'] = String(reset);
  if (!result.allowed) headers['Cache-Control'] = 'no-store';
  return headers;
}

/** The body of a 429 (RFC 9457), with the problem type that the draft registers. */
export function rateLimitProblem({ rule, retryAfter, degraded }: RateLimitResult) {
  const reason = degraded ? ', because its store is down' : '';
  const verdict =
    retryAfter === Infinity
      ? 'does not allow this request, and waiting will not help.'
      : `allows no more requests for now${reason}. Try again in ${seconds(Math.max(1, retryAfter))} s.`;
  return {
    type: 'https://iana.org/assignments/http-problem-types#quota-exceeded',
    title: 'Too Many Requests',
    status: 429,
    detail: `The rate limit "${rule}" ${verdict}`,
    'violated-policies': [rule],
  };
}

/** The problem as it is sent, with a status that the user may have changed. */
export function refusalBody(result: RateLimitResult, status: number): string {
  return JSON.stringify({ ...rateLimitProblem(result), status });
}

/** Adds to an earlier list in the same style, and replaces anything else. */
function listAfter(earlier: FieldValue, members: string): string {
  const list = textOf(earlier);
  return list.startsWith('"') ? `${list}, ${members}` : members;
}

function seconds(ms: number): number {
  return whole(Math.ceil(ms / 1000));
}

function whole(count: number): number {
  return Math.min(Math.floor(count), LARGEST);
}
