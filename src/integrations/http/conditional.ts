import { type Fields, type FieldValue, textOf } from './fields.js';
import type { ResponseHead } from './headers.js';

export const VALIDATORS = ['if-none-match', 'if-modified-since'];
const BODY_HEADERS = ['Content-Type', 'Content-Length', 'Content-Encoding', 'Content-Language'];
const ENTITY_TAG = /"[^"]*"|[^\s,"]+/g;

/** Whether the request has a condition or a range that only the handler can judge. */
export function needsHandler(headers: Fields): boolean {
  return (headers.range ?? headers['if-match'] ?? headers['if-unmodified-since']) !== undefined;
}

/** Gives a request the validators of `source` in place of its own. With none, its handler writes a whole response. */
export function setValidators(headers: Record<string, FieldValue>, source: Fields = {}): void {
  for (const name of VALIDATORS) {
    if (source[name] === undefined) delete headers[name];
    else headers[name] = source[name];
  }
}

/** The request headers that ask a handler whether a response with `headers` has changed. */
export function conditionsFor({ etag, 'last-modified': modified }: Fields) {
  if (etag !== undefined) return { 'if-none-match': textOf(etag) };
  return modified === undefined ? undefined : { 'if-modified-since': textOf(modified) };
}

/** Turns the response into a 304 if the client's copy is current (RFC 9110, section 13.2.2). */
export function applyValidators(request: Fields, res: ResponseHead): boolean {
  if (res.statusCode !== 200 || !isCurrent(request, res)) return false;
  res.statusCode = 304;
  for (const name of BODY_HEADERS) res.removeHeader(name);
  return true;
}

function isCurrent(request: Fields, res: ResponseHead): boolean {
  const tags = request['if-none-match'];
  if (tags !== undefined) {
    const [etag] = opaqueTags(textOf(res.getHeader('etag')));
    return tags === '*' || (etag !== undefined && opaqueTags(textOf(tags)).includes(etag));
  }
  const since = request['if-modified-since'];
  if (since === undefined) return false;
  return Date.parse(textOf(res.getHeader('last-modified'))) <= Date.parse(textOf(since));
}

/** The comparison is weak, so `W/` plays no part. */
function opaqueTags(list: string): string[] {
  return list.match(ENTITY_TAG)?.filter((tag) => tag !== 'W/') ?? [];
}
