import type { FastifyReply, FastifyRequest, onRequestHookHandler } from 'fastify';
import { toError } from '../../support/errors.js';
import { beforeSuccess } from '../http/before-success.js';
import { copyHeaders, restoreHeaders } from '../http/headers.js';
import {
  type InvalidationOptions,
  isWrite,
  readInvalidation,
  type TagCache,
} from '../http/invalidation.js';
import { ReplyHead } from './reply-head.js';

export interface RouteInvalidateOptions extends InvalidationOptions<FastifyRequest, FastifyReply> {}

/** It holds Node's response, and is no `onSend` hook, so that it covers streams and hijacked replies. */
export function invalidateHook(
  cache: TagCache,
  options: RouteInvalidateOptions,
): onRequestHookHandler {
  const invalidate = readInvalidation(cache, options, 'config.invalidate');
  return (request, reply, done) => {
    if (!isWrite(request.method)) return done();
    const head = new ReplyHead(reply);
    const earlier = copyHeaders(head);
    const fail = (error: unknown) => {
      // Fastify sends nothing for a hijacked reply.
      if (reply.sent) return void reply.raw.end();
      restoreHeaders(head, earlier);
      reply.code(500).send(toError(error));
    };
    beforeSuccess(reply.raw, fail, () => invalidate(request, reply));
    done();
  };
}
