import { unescape as decode } from 'node:querystring';
import { type Fields, textOf } from './fields.js';
import type { SharingRules } from './sharing-options.js';

const LOOPBACK_WITH_PORT = /^(127\.0\.0\.1|\[::1\]):(\d+)$/;
/** Linux gives out ports from here on for `listen(0)`, and macOS and Windows from higher up. */
const FIRST_EPHEMERAL_PORT = 32_768;
/** Query parsers stop at a limit, so padding could hide from the handler what the key still has. */
const MAX_PARAMETERS = 100;

export interface Addressed {
  readonly headers: Fields;
  readonly socket?: { readonly localPort?: number | undefined } | undefined;
}

/**
 * The host that the request names. A test client such as supertest starts a server on a new loopback
 * port for each request, so such a port is left out. Every other port is part of the host.
 */
export function hostOf(request: Addressed): string {
  const { host, ':authority': authority } = request.headers;
  // An HTTP/2 client can send both, and a handler can read either.
  if (host !== undefined && authority !== undefined && host !== authority) {
    return `${textOf(authority)} ${textOf(host)}`;
  }
  const named = textOf(authority ?? host);
  const [, address, port] = LOOPBACK_WITH_PORT.exec(named) ?? [];
  if (address === undefined || Number(port) < FIRST_EPHEMERAL_PORT) return named;
  // A client's connection that has closed no longer knows its port.
  return Number(port) === (request.socket?.localPort ?? Number(port)) ? `${address}:0` : named;
}

/** A path and query with `ignoreQuery` and `sortQuery` applied. What is left keeps its spelling. */
export function normalizeUrl(url: string, { ignoresParameter, sortQuery }: SharingRules): string {
  if (ignoresParameter === undefined && !sortQuery) return url;
  const start = url.indexOf('?');
  // A parser takes what follows `#` for a fragment, so to drop that sign would change the meaning.
  if (start === -1 || url.includes('#')) return url;
  const pairs = url.slice(start + 1).split('&');
  if (pairs.length > MAX_PARAMETERS) return url;

  const kept = pairs
    .map((pair) => ({ pair, name: decode((pair.split('=', 1)[0] ?? '').replaceAll('+', ' ')) }))
    .filter(({ pair, name }) => pair !== '' && !ignoresParameter?.(name));
  if (sortQuery) kept.sort((one, other) => compare(rootOf(one.name), rootOf(other.name)));
  const path = url.slice(0, start);
  return kept.length === 0 ? path : `${path}?${kept.map(({ pair }) => pair).join('&')}`;
}

/** `sort[price]` and `sort[name]` are parts of one value, and their order can matter. */
function rootOf(name: string): string {
  return /[^[\]]+/.exec(name)?.[0] ?? '';
}

function compare(one: string, other: string): number {
  return Number(one > other) - Number(one < other);
}
