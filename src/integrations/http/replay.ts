import { applyValidators } from './conditional.js';
import { type Fields, textOf } from './fields.js';
import { appendMember, type ResponseHead } from './headers.js';
import type { StoredResponse } from './stored.js';

/** What the cache did with a request, as `X-Cache` says it. */
export type Verdict = 'HIT' | 'STALE' | 'MISS' | 'BYPASS';

/** `parameters` are those of `Cache-Status` (RFC 9211). */
export function report(res: ResponseHead, verdict: Verdict, parameters: string): void {
  res.setHeader('X-Cache', verdict);
  res.setHeader('Cache-Status', `tierkeep; ${parameters}`);
}

/** Sets the configured `Cache-Control` unless the response has one, and says whether it did. */
export function offerCacheControl(res: ResponseHead, value: string | undefined): boolean {
  if (value === undefined || res.getHeader('cache-control') !== undefined) return false;
  res.setHeader('Cache-Control', value);
  return true;
}

/** Puts a stored head on top of what earlier middleware set for this request. Says whether the body is to follow. */
export function replay(
  stored: StoredResponse,
  request: Fields,
  res: ResponseHead,
  cacheControl: string | undefined,
): boolean {
  res.statusCode = stored.status;
  applyEdits(stored.headers, res);
  offerCacheControl(res, cacheControl);
  res.setHeader('ETag', stored.etag);
  const resident = Math.max(0, Math.floor((Date.now() - stored.created) / 1000));
  res.setHeader('Age', `${(stored.age ?? 0) + resident}`);
  return !applyValidators(request, res) && stored.status !== 204;
}

export function applyEdits(edits: StoredResponse['headers'], res: ResponseHead): void {
  for (const [action, name, value] of edits) {
    if (action === 'remove') res.removeHeader(name);
    else if (action === 'append') appendMember(res, name, textOf(value));
    // Node keeps the array that it is given, and adds to it in place.
    else res.setHeader(name, typeof value === 'string' ? value : [...value]);
  }
}
