import { type Fields, type FieldValue, membersOf, textOf } from './fields.js';
import type { Freshness } from './freshness.js';
import { isSame, type ResponseHead } from './headers.js';
import { digest } from './keys.js';
import type { Unshared } from './loads.js';
import { variantOf } from './sharing.js';

/** It is part of each key too, so that two versions can share a store during a deploy. */
export const FORMAT = 1;

/** What the handler did to a header. */
type HeaderEdit = readonly [
  action: 'set' | 'append' | 'remove',
  name: string,
  value: string | readonly string[],
];

/** A response as the cache keeps it. JSON and a Buffer, which every store can hold. */
export interface StoredResponse {
  readonly format: typeof FORMAT;
  readonly status: number;
  readonly headers: readonly HeaderEdit[];
  readonly body: Uint8Array;
  readonly etag: string;
  /** The timestamp at which the handler finished it. */
  readonly created: number;
  /** The request headers that select it, and a hash of the values that they had. */
  readonly vary: readonly string[];
  readonly variant: string;
  /** The seconds that it had spent in other caches by then, if any. */
  readonly age?: number;
  /** With `ttl: 'headers'`: how long it may be used, and the request headers that revalidate it. */
  readonly freshness?: Freshness;
  readonly conditions?: Readonly<Record<string, string | undefined>>;
  /** In Fastify: the body was a string, which the handler or a serializer made. Hooks expect one again. */
  readonly text?: 'plain' | 'serialized';
}

export type Outcome = StoredResponse | Unshared;

/** What the route's `ttl` function gave for a response, which may be that of a refresh request. */
export const chosenTtls = new WeakMap<object, number>();

/** These belong to one connection or one request, or are worked out for each answer. */
const NEVER_STORED = new Set([
  ...['connection', 'keep-alive', 'proxy-connection', 'te', 'transfer-encoding', 'upgrade'],
  ...['proxy-authenticate', 'proxy-authentication-info', 'authentication-info'],
  ...['age', 'cache-status', 'content-length', 'date', 'etag', 'x-cache', 'x-request-id'],
  ...['ratelimit', 'ratelimit-policy'],
  ...['x-ratelimit-limit', 'x-ratelimit-remaining', 'x-ratelimit-reset'],
]);
/** These describe the stored bytes, whoever set them. */
const ALWAYS_STORED = new Set(['content-type', 'content-encoding']);

export function isStored(value: unknown): value is StoredResponse {
  const response = value as Partial<StoredResponse> | null | undefined;
  return (
    response?.format === FORMAT &&
    typeof response.status === 'number' &&
    response.body instanceof Uint8Array &&
    Array.isArray(response.headers) &&
    Array.isArray(response.vary)
  );
}

/** A hash, because the headers that a response varies on can hold credentials. */
export function variantFor(vary: readonly string[], requestHeaders: Fields): string {
  return vary.length === 0 ? '' : digest(variantOf(vary, requestHeaders));
}

/** How the response's headers differ from `earlier`, which were set for one request only. */
export function editsSince(earlier: Fields, res: ResponseHead): HeaderEdit[] {
  const hopByHop = membersOf(res.getHeader('connection'));
  const isKept = (name: string) => !NEVER_STORED.has(name) && !hopByHop.includes(name);
  const edits: HeaderEdit[] = [];
  for (const name of res.getRawHeaderNames?.() ?? Object.keys(res.getHeaders())) {
    const lower = name.toLowerCase();
    const before = ALWAYS_STORED.has(lower) ? undefined : earlier[lower];
    const value = res.getHeader(name);
    if (isKept(lower) && !isSame(before, value)) edits.push(editOf(name, before, value));
  }
  for (const name in earlier) {
    if (isKept(name) && res.getHeader(name) === undefined) edits.push(['remove', name, '']);
  }
  return edits;
}

function editOf(name: string, before: FieldValue, value: FieldValue): HeaderEdit {
  const start = `${textOf(before)}, `;
  if (before !== undefined && textOf(value).startsWith(start)) {
    return ['append', name, textOf(value).slice(start.length)];
  }
  // Another request's earlier middleware may have more to vary on than this one's had.
  if (name.toLowerCase() === 'vary') return ['append', name, textOf(value)];
  return ['set', name, typeof value === 'object' ? value.map(String) : String(value)];
}
