import type { Context } from 'hono';
import { VALIDATORS } from '../http/conditional.js';
import { type Fields, type FieldValue, textOf } from '../http/fields.js';
import { DraftHead, isSame, type ResponseHead } from '../http/headers.js';
import type { Incoming } from '../http/request-key.js';

export type Body = ReadableStream<Uint8Array> | Uint8Array | string | null;

/** No port is taken for a test client's, since a `Request` does not say which is the server's. */
const NO_SOCKET = { localPort: 0 };

export function incomingOf({ req }: Context): Incoming {
  const { url, method } = req;
  const headers: Record<string, FieldValue> = fieldsOf(req.raw.headers);
  const scheme = url.indexOf('://');
  const path = url.indexOf('/', scheme + 3);
  // The URL's host need not be that of the `Host` header, and a handler can read either.
  headers[':authority'] = url.slice(scheme + 3, path);
  return {
    method,
    headers,
    protocol: url.slice(0, scheme),
    originalUrl: url.slice(path),
    socket: NO_SOCKET,
  };
}

export function fieldsOf(headers: Headers): Record<string, FieldValue> {
  const fields: Record<string, FieldValue> = {};
  for (const [name, value] of headers) {
    fields[name] = name === 'set-cookie' ? headers.getSetCookie() : value;
  }
  return fields;
}

/**
 * The headers that earlier middleware has set. Not from `c.res`: once that has been read, Hono lets
 * them overrule those of the handler's response, such as its `Cache-Control: private`.
 */
export function earlierHeaders(c: Context): Fields {
  return fieldsOf(c.body(null).headers);
}

export function headOf({ status, headers }: Response): DraftHead {
  return new DraftHead(status, fieldsOf(headers));
}

/** Makes this the response, and keeps none of the headers of the one before it. */
export function respond(
  c: Context,
  { statusCode, fields }: DraftHead,
  body: Body,
  statusText?: string,
): void {
  c.res = undefined;
  c.res = new Response(body, { status: statusCode, statusText, headers: initOf(fields) });
}

/** A record if it can be, which Hono's server for Node.js sends without making a `Headers`. */
function initOf(fields: Fields): Record<string, string> | [string, string][] {
  if (Object.values(fields).every((value) => typeof value === 'string')) {
    return fields as Record<string, string>;
  }
  return Object.entries(fields).flatMap(([name, value]) =>
    [value ?? []].flat().map((line): [string, string] => [name, String(line)]),
  );
}

/** Changes the headers of the response that the rest of the route has given. Its body is not touched. */
export function amend(c: Context, change: (head: ResponseHead) => void): void {
  // A WebSocket's response cannot be made again.
  if (!c.finalized || c.res.status < 200) return;
  const head = headOf(c.res);
  const before = head.getHeaders();
  change(head);
  for (const [name, value] of Object.entries(head.fields)) {
    if (isSame(before[name], value)) continue;
    try {
      c.res.headers.set(name, textOf(value));
    } catch {
      // What `fetch` gives cannot be changed, so Hono makes a copy.
      c.header(name, textOf(value));
    }
  }
}

/** Gives the request the validators of `source` in place of its own. */
export function setValidators({ req }: Context, source: Fields = {}): void {
  const changed = VALIDATORS.filter((name) => !isSame(req.header(name), source[name]));
  const write = (headers: Headers): Headers => {
    for (const name of changed) {
      if (source[name] === undefined) headers.delete(name);
      else headers.set(name, textOf(source[name]));
    }
    return headers;
  };
  try {
    // In place where that is allowed, because Bun knows the address of the original alone.
    write(req.raw.headers);
  } catch {
    req.raw = new Request(req.raw, { headers: write(new Headers(req.raw.headers)) });
  }
}
