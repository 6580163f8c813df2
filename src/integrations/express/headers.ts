import type { ServerResponse } from 'node:http';
import { type Fields, type FieldValue, membersOf, textOf } from '../http/fields.js';

/** A copy that later changes to the response cannot reach. */
export function copyHeaders(res: ServerResponse): Fields {
  const headers = res.getHeaders();
  for (const name in headers) {
    const value = headers[name];
    if (Array.isArray(value)) headers[name] = [...value];
  }
  return headers;
}

/** Makes the response's headers those of `headers` again. */
export function restoreHeaders(res: ServerResponse, headers: Fields): void {
  for (const name of res.getHeaderNames()) {
    if (headers[name] === undefined) res.removeHeader(name);
  }
  for (const [name, value] of Object.entries(headers)) {
    if (value === undefined || isSame(value, res.getHeader(name))) continue;
    res.setHeader(name, typeof value === 'object' ? [...value] : value);
  }
}

/** Adds to a header that is a list, unless it has that member already. */
export function appendMember(res: ServerResponse, name: string, value: string): void {
  const earlier = res.getHeader(name);
  if (earlier === undefined) res.setHeader(name, value);
  else if (!membersOf(earlier).includes(value.toLowerCase())) {
    res.setHeader(name, `${textOf(earlier)}, ${value}`);
  }
}

/** Lets Node choose the text for a new status. HTTP/2 has none, and warns when it is touched. */
export function resetStatusMessage(res: ServerResponse): void {
  if (res.req.httpVersionMajor !== 2) res.statusMessage = '';
}

export function isSame(one: FieldValue, other: FieldValue): boolean {
  return (one === undefined) === (other === undefined) && textOf(one) === textOf(other);
}

/** Puts the arguments of a `writeHead` call on the response, where they can be read and changed. */
export function absorbHead(res: ServerResponse, [status, second, third]: unknown[]): void {
  res.statusCode = Number(status);
  if (typeof second === 'string') res.statusMessage = second;
  const given = typeof second === 'string' ? third : (third ?? second);
  if (!Array.isArray(given)) {
    for (const [name, value] of Object.entries(given ?? {})) res.setHeader(name, value);
    return;
  }
  // Names and values alternate, or come in pairs. A name may come more than once.
  const list = Array.isArray(given[0]) ? given.flat() : given;
  for (let at = 0; at < list.length; at += 2) res.removeHeader(list[at]);
  for (let at = 0; at < list.length; at += 2) res.appendHeader(list[at], list[at + 1]);
}
