import type { Request, Response } from 'express';
import { ignore } from '../../support/errors.js';
import { invalidOption } from '../../support/validate.js';
import { textOf } from '../http/fields.js';
import { boundedKey } from '../http/keys.js';
import { hostOf, normalizeUrl } from '../http/request-url.js';
import { selectorOf } from '../http/sharing.js';
import type { SharingRules } from '../http/sharing-options.js';
import { FORMAT } from './stored.js';

interface KeySettings {
  readonly key: ((req: Request, url: string) => string | undefined) | undefined;
  readonly rules: SharingRules;
}

const NOT_IN_A_HOST = /[^\w.:[\]-]/g;

/**
 * The request's key in the cache, or undefined if the user's function leaves it out. `depth` counts
 * the `cacheResponse`s that the request has passed: one that shared their key would wait for itself.
 */
export function keyOf(
  req: Request,
  res: Response,
  { key, rules }: KeySettings,
  depth: number,
): string | undefined {
  const prefix = depth === 0 ? `http:v${FORMAT}:` : `http:v${FORMAT}.${depth}:`;
  const selector = selectorOf(rules, req.headers, res.getHeader('content-language'));
  const suffix = selector === '' ? '' : `#for:${selector}`;
  const url = urlOf(req, rules, req.originalUrl);
  if (key === undefined) return boundedKey(`${prefix}url:${url}`) + suffix;
  const own: unknown = key(req, url);
  if (own === undefined) return undefined;
  if (typeof own === 'string' && own !== '') return boundedKey(`${prefix}key:${own}`) + suffix;
  if (own instanceof Promise) own.catch(ignore);
  throw invalidOption('The result of key', own, 'a non-empty string or undefined');
}

/** The client writes every part, so each is escaped: `Host: shop/a` must not stand for a path. */
export function urlOf(req: Request, rules: SharingRules, target: string): string {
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
