import type { Request } from 'express';
import { ignore } from '../../support/errors.js';
import { invalidOption } from '../../support/validate.js';
import { textOf } from '../http/fields.js';
import { boundedKey } from '../http/keys.js';
import type { Settings } from './cache-options.js';
import { FORMAT } from './stored.js';

const NOT_IN_A_HOST = /[^\w.:[\]-]/g;

/**
 * The request's key in the cache, or undefined if the user's function leaves it out. `depth` counts
 * the `cacheResponse`s that the request has passed: one that shared their key would wait for itself.
 */
export function keyOf(req: Request, { key }: Settings, depth: number): string | undefined {
  const prefix = depth === 0 ? `http:v${FORMAT}:` : `http:v${FORMAT}.${depth}:`;
  if (key === undefined) return boundedKey(`${prefix}url:${urlOf(req)}`);
  const own: unknown = key(req, urlOf(req));
  if (own === undefined) return undefined;
  if (typeof own === 'string' && own !== '') return boundedKey(`${prefix}key:${own}`);
  if (own instanceof Promise) own.catch(ignore);
  throw invalidOption('The result of key', own, 'a non-empty string or undefined');
}

/** The client writes every part, so each is escaped: `Host: shop/a` must not stand for a path. */
function urlOf({ protocol, headers, originalUrl }: Request): string {
  const forwarded = headers['x-forwarded-host'];
  const via = forwarded === undefined ? '' : `,${escaped(textOf(forwarded))}`;
  const path = originalUrl.startsWith('/') ? originalUrl : ` ${originalUrl}`;
  return `${escaped(protocol)}://${escaped(headers.host ?? '')}${via}${path}`;
}

function escaped(part: string): string {
  return part.replace(NOT_IN_A_HOST, (letter) => `%${letter.charCodeAt(0).toString(16)};`);
}
