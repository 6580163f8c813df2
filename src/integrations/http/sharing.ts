import { directivesOf, type Fields, type FieldValue, membersOf, textOf } from './fields.js';
import { digest } from './keys.js';
import { DEFAULT_RULES, type SharingRules } from './sharing-options.js';

/** Why a request neither reads nor fills a shared cache. */
type RequestBar = 'method' | 'credentials' | 'upgrade' | 'body';

/** Why a response is for the client that asked for it alone. */
type ResponseBar = 'set-cookie' | 'private' | 'no-store' | 'no-cache' | 'vary' | 'stream';

/** `no-cache` is here because it asks for a revalidation, and only the handler can do one. */
const BARRING_DIRECTIVES = ['private', 'no-store', 'no-cache'] as const;
const ENDLESS_TYPE = /^\s*(?:text\/event-stream|multipart\/x-mixed-replace)/i;

/** What the user has said about who may share a route's responses. */
export interface Audience {
  /** The key is the user's, and not the URL. */
  readonly ownKey: boolean;
  readonly isPublic: boolean;
}

/** What keeps a request away from the cache, if anything does. */
export function requestBar(
  method: string | undefined,
  headers: Fields,
  { ownKey, isPublic }: Audience,
  rules: SharingRules = DEFAULT_RULES,
): RequestBar | undefined {
  if (method !== 'GET' && method !== 'HEAD') return 'method';
  if (headers.upgrade !== undefined && /websocket/i.test(textOf(headers.upgrade))) return 'upgrade';
  if (ownKey) return undefined;
  if (!isPublic && hasCredentials(headers, rules)) return 'credentials';
  // A URL does not cover a body, and the handler may answer by it.
  return hasBody(headers) ? 'body' : undefined;
}

export function hasBody(headers: Fields): boolean {
  return headers['transfer-encoding'] !== undefined || Number(headers['content-length']) > 0;
}

function hasCredentials(headers: Fields, rules: SharingRules): boolean {
  // A request has fewer headers than the list has names.
  for (const name in headers) {
    if (rules.credentialHeaders.has(name) && headers[name] !== undefined) return true;
  }
  if (headers.cookie === undefined) return false;
  const { ignoresCookie } = rules;
  if (ignoresCookie === undefined) return true;
  const cookies = [headers.cookie].flat().join(';').split(';');
  return cookies.some((cookie) => {
    return cookie.trim() !== '' && !ignoresCookie(cookie.split('=', 1)[0]?.trim() ?? '');
  });
}

/**
 * What selects a response besides its URL and is known before the handler runs: the headers of the
 * `vary` option, and a language that earlier middleware has chosen. A hash, or `''` if there is none.
 */
export function selectorOf(
  { vary }: SharingRules,
  requestHeaders: Fields,
  contentLanguage: FieldValue,
): string {
  if (vary.length === 0 && contentLanguage === undefined) return '';
  return digest(variantOf(vary, requestHeaders) + textOf(contentLanguage));
}

/** Whether a `Content-Type` is that of a response that goes on for as long as its client stays. */
export function isEndless(contentType: FieldValue): boolean {
  return ENDLESS_TYPE.test(textOf(contentType));
}

/** What keeps a response from being stored or handed to another request (RFC 9111, section 3). */
export function responseBar(headers: Fields): ResponseBar | undefined {
  if (headers['set-cookie'] !== undefined) return 'set-cookie';
  if (isEndless(headers['content-type'])) return 'stream';
  if (varyOf(headers).includes('*')) return 'vary';
  const directives = directivesOf(headers['cache-control']);
  return BARRING_DIRECTIVES.find((name) => directives.has(name));
}

/** Whether the client asks for a response that does not come from a cache. */
export function asksForReload(headers: Fields): boolean {
  if (headers['cache-control'] === undefined) return membersOf(headers.pragma).includes('no-cache');
  const directives = directivesOf(headers['cache-control']);
  return directives.has('no-cache') || directives.get('max-age') === '0';
}

/** The request headers that a response depends on: in lower case, sorted, each once. */
export function varyOf(responseHeaders: Fields): string[] {
  return [...new Set(membersOf(responseHeaders.vary))].sort();
}

/** Equal for two requests only if they agree on every header in `vary`. Absent is not empty. */
export function variantOf(vary: readonly string[], requestHeaders: Fields): string {
  const read = (name: string) =>
    Object.hasOwn(requestHeaders, name) ? requestHeaders[name] : null;
  return JSON.stringify(vary.map((name) => [name, read(name)]));
}
