import type { FastifyReply, FastifyRequest, preHandlerHookHandler, RouteOptions } from 'fastify';
import { bypassReason, reportBypass } from '../http/bypass.js';
import { type ResponseCacheOptions, readSettings } from '../http/cache-options.js';
import { CachedRequest, type ResponseCache } from '../http/cached-request.js';
import type { FieldValue } from '../http/fields.js';
import { tagsWrittenBy } from '../http/header-rules.js';
import { appendMember } from '../http/headers.js';
import { digest } from '../http/keys.js';
import { type Incoming, keyOf } from '../http/request-key.js';
import { invalidateHook } from './invalidate.js';
import { ReplyHead } from './reply-head.js';
import { FastifyHandler } from './route-handler.js';

export interface RouteCacheOptions extends ResponseCacheOptions<FastifyRequest, FastifyReply> {}

/** The last hook before a cached route's handler. On a hit it answers, and the handler does not run. */
export function cacheHook(
  cache: Required<ResponseCache>,
  options: RouteCacheOptions | true,
  route: RouteOptions,
): preHandlerHookHandler {
  const settings = readSettings(options === true ? {} : options, 'config.cache');
  const { rules, staleDefaults } = settings;
  const invalidateWritten =
    staleDefaults &&
    invalidateHook(cache, { tags: (request, reply) => tagsWrittenBy(request, reply, rules) });
  // Routes with one URL and different constraints, such as versions, have different responses.
  const constraints = Object.entries(route.constraints ?? {});
  const suffix =
    constraints.length === 0 ? '' : `#route:${digest(JSON.stringify(constraints, spell))}`;

  return function (request, reply, done) {
    const head = new ReplyHead(reply);
    for (const header of rules.vary) appendMember(head, 'Vary', header);
    const incoming = route.schema?.headers === undefined ? request : beforeValidation(request);

    const bypass = bypassReason(incoming, settings);
    const language = reply.getHeader('content-language');
    const key = bypass === undefined ? keyOf(request, incoming, language, settings, 0) : undefined;
    if (key === undefined) {
      reportBypass(head, bypass);
      return invalidateWritten ? invalidateWritten.call(this, request, reply, done) : done();
    }
    const handler = new FastifyHandler(reply, incoming, done, settings);
    void new CachedRequest(request, incoming, handler, settings).serve(cache, key + suffix);
  };
}

function spell(_name: string, value: unknown): unknown {
  return value instanceof RegExp || typeof value === 'function' ? String(value) : value;
}

/** A schema can remove headers, and among them the credentials that an earlier hook has acted on. */
function beforeValidation(request: FastifyRequest): Incoming {
  const { method, protocol, originalUrl, socket, raw } = request;
  const sent: Record<string, FieldValue> = Object.create(null);
  for (let at = 0; at < raw.rawHeaders.length; at += 2) {
    const name = String(raw.rawHeaders[at]).toLowerCase();
    const value = raw.rawHeaders[at + 1];
    sent[name] = name in sent ? `${sent[name]}${name === 'cookie' ? ';' : ','} ${value}` : value;
  }
  return { method, protocol, originalUrl, socket, headers: { ...sent, ...request.headers } };
}
