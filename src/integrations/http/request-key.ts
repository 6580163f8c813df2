import { ignore } from '../../support/errors.js';
import { invalidOption } from '../../support/validate.js';
import { type FieldValue, textOf } from './fields.js';
import { boundedKey } from './keys.js';
import { type Addressed, hostOf, normalizeUrl } from './request-url.js';
import { selectorOf } from './sharing.js';
import type { SharingRules } from './sharing-options.js';
import { FORMAT } from './stored.js';

/** What the cache reads of a request. Those of Express and Fastify have this shape. */
export interface Incoming extends Addressed {
  readonly method: string;
  readonly protocol?: string | undefined;
  /** The path and query, before any rewriting. */
  readonly originalUrl: string;
}

interface KeySettings<Req> {
  readonly key: ((req: Req, url: string) => string | undefined) | undefined;
  readonly rules: SharingRules;
}

const NOT_IN_A_HOST = /[^\w.:[\]-]/g;

/**
 * The request's key in the cache, or undefined if the user's function leaves it out. `depth` counts
 * the `cacheResponse`s that the request has passed: one that shared their key would wait for itself.
 */
export function keyOf<Req>(
  req: Req,
  incoming: Incoming,
  contentLanguage: FieldValue,
  { key, rules }: KeySettings<Req>,
  depth: number,
): string | undefined {
  const prefix = depth === 0 ? `http:v${FORMAT}:` : `http:v${FORMAT}.${depth}:`;
  const selector = selectorOf(rules, incoming.headers, contentLanguage);
  const suffix = selector === '' ? '' : `#for:${selector}`;
  const url = urlOf(incoming, rules, incoming.originalUrl);
  if (key === undefined) return boundedKey(`${prefix}url:${url}`) + suffix;
  const own: unknown = key(req, url);
  if (own === undefined) return undefined;
  if (typeof own === 'string' && own !== '') return boundedKey(`${prefix}key:${own}`) + suffix;
  if (own instanceof Promise) own.catch(ignore);
  throw invalidOption('The result of key', own, 'a non-empty string or undefined');
}

/** The client writes every part, so each is escaped: `Host: shop/a` must not stand for a path. */
export function urlOf(req: Incoming, rules: SharingRules, target: string): string {
  const forwarded = req.headers['x-forwarded-host'];
  const via = forwarded === undefined ? '' : `,${escaped(textOf(forwarded))}`;
  const path = normalizeUrl(target.startsWith('/') ? target : ` ${target}`, rules);
  // A router that serves HTTP/2 without an Express application gets Node's own request.
  const protocol = req.protocol ?? textOf(req.headers[':scheme']);
  return `${escaped(protocol)}://${escaped(hostOf(req))}${via}${path}`;
}

function escaped(part: string): string {
  return part.replace(NOT_IN_A_HOST, (letter) => `%${letter.charCodeAt(0).toString(16)};`);
}
