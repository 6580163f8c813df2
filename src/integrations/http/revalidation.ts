import type { Fields } from './fields.js';
import { isSame, type ResponseHead } from './headers.js';
import { applyEdits } from './replay.js';
import { type StoredResponse, variantFor } from './stored.js';

/** These describe the stored bytes, so a 304 cannot change them (RFC 9111, section 3.2). */
const OF_THE_BODY = ['content-encoding', 'content-length', 'content-md5', 'content-range', 'etag'];

/** The validators with which a request can ask its handler whether `stale` has changed, if it can. */
export function questionFor(
  stale: StoredResponse | undefined,
  request: Fields,
): Fields | undefined {
  if (stale?.conditions === undefined) return undefined;
  return variantFor(stale.vary, request) === stale.variant ? stale.conditions : undefined;
}

/** Turns the head of a 304 into that of `stale`, with the headers that the 304 has updated. */
export function renewHead(stale: StoredResponse, res: ResponseHead, earlier: Fields): void {
  for (const name of OF_THE_BODY) res.removeHeader(name);
  const headers = res.getHeaders();
  const isUpdated = (name: string) => name in headers && !isSame(headers[name], earlier[name]);
  const kept = stale.headers.filter(([, written]) => {
    const name = written.toLowerCase();
    return name === 'vary' || (name !== 'date' && !isUpdated(name));
  });
  res.statusCode = stale.status;
  applyEdits(kept, res);
  if (stale.conditions?.['if-none-match'] !== undefined) res.setHeader('ETag', stale.etag);
}
