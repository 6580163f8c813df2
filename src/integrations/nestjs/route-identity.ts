import type { ExecutionContext } from '@nestjs/common';
import { VERSION_METADATA } from '@nestjs/common/constants.js';
import { hostOf } from '../http/request-url.js';
import type { Http } from './platform.js';

/** One URL can mean several things: by its host, and by a version that a header chooses. */
export function identityOf(context: ExecutionContext, { request }: Http, url: string): string {
  const handler = [context.getClass(), context.getHandler()].map((part) => [
    part.name,
    String(Reflect.getMetadata(VERSION_METADATA, part)),
  ]);
  return JSON.stringify([request.method, request.protocol, hostsOf(request), url, handler]);
}

/** A handler can build links from either header, whether or not the platform trusts a proxy. */
function hostsOf(request: Http['request']): unknown[] {
  // A unit test may have made the request up.
  if (request.headers === undefined) return [];
  const named = hostOf(request);
  const forwarded = request.headers['x-forwarded-host'];
  if (forwarded === undefined) return [named, named, undefined];
  // Express 4, known by its `param`, prints a warning when `host` is read. Fastify 4 has none.
  const trusted = 'param' in request ? request.hostname : (request.host ?? request.hostname);
  return [trusted === request.headers.host ? named : trusted, named, forwarded];
}
