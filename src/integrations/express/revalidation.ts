import type { IncomingMessage, ServerResponse } from 'node:http';
import { toError } from '../../support/errors.js';
import type { Fields } from '../http/fields.js';
import { copyHeaders, isSame } from './headers.js';
import { applyEdits } from './replay.js';
import type { ResponseBuffer } from './response-buffer.js';
import { type StoredResponse, variantFor } from './stored.js';

/** These describe the stored bytes, so a 304 cannot change them (RFC 9111, section 3.2). */
const OF_THE_BODY = ['content-encoding', 'content-length', 'content-md5', 'content-range', 'etag'];

/** Gives the request the validators of `stale`, so that the handler can answer 304. Says whether it did. */
export function askIfChanged(req: IncomingMessage, stale: StoredResponse): boolean {
  const { conditions } = stale;
  if (conditions === undefined || variantFor(stale.vary, req.headers) !== stale.variant) {
    return false;
  }
  Object.assign(req.headers, conditions);
  return true;
}

/** Sends `stale` with the headers of the 304 that `buffer` holds. It is recorded like any response. */
export function sendRenewed(
  stale: StoredResponse,
  res: ServerResponse,
  buffer: ResponseBuffer,
  earlier: Fields,
): void {
  try {
    // Later middleware adds its headers, such as a session's cookie, when this is called.
    res.writeHead(304);
    const headers = { ...copyHeaders(res) };
    for (const name of OF_THE_BODY) delete headers[name];
    const isUpdated = (name: string) => name in headers && !isSame(headers[name], earlier[name]);
    const kept = stale.headers.filter(([, written]) => {
      const name = written.toLowerCase();
      return name === 'vary' || (name !== 'date' && !isUpdated(name));
    });
    buffer.replace(headers, () => {
      res.statusCode = stale.status;
      applyEdits(kept, res);
      if (stale.conditions?.['if-none-match'] !== undefined) res.setHeader('ETag', stale.etag);
      res.setHeader('Content-Length', `${stale.body.length}`);
      res.end(stale.body);
    });
  } catch (error) {
    res.destroy(toError(error));
  }
}
