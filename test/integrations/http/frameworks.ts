// One small application, written in each framework's own way, for the contract to run on.
import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import type { Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { pipeline, Readable } from 'node:stream';
import fastifyCompress from '@fastify/compress';
import { serve } from '@hono/node-server';
import compression from 'compression';
import express from 'express';
import Fastify from 'fastify';
import { Hono } from 'hono';
import { compress } from 'hono/compress';
import { onTestFinished } from 'vitest';
import { type CacheManager, createCache } from '../../../src/index.js';
import * as forExpress from '../../../src/integrations/express/index.js';
import * as forFastify from '../../../src/integrations/fastify/index.js';
import * as forHono from '../../../src/integrations/hono/index.js';
import type { AdmissionOptions, Limiter } from '../../../src/integrations/http/admission.js';
import type { ResponseCacheOptions } from '../../../src/integrations/http/cache-options.js';
import type { InvalidationOptions } from '../../../src/integrations/http/invalidation.js';
import { settle } from '../../support/async.js';
import { clientOf } from '../express/harness.js';

type Headers = Record<string, string>;

export interface Call {
  readonly method: string;
  readonly headers: Record<string, unknown>;
  readonly isRefresh: boolean;
}

export interface Answer {
  status?: number;
  headers?: Headers;
  body?: string | Readable;
}

export interface Application {
  cache?: ResponseCacheOptions<unknown, unknown>;
  invalidate?: InvalidationOptions<unknown, unknown>;
  limit?: AdmissionOptions<unknown> & { limiter: Limiter };
  compress?: boolean;
  /** Headers that are set before the cache sees a request. */
  before?(call: Call): Headers;
  /** Headers that are set as the response leaves, as a session sets its cookie. */
  after?(call: Call): Headers;
  handler(call: Call, run: number): Answer | Promise<Answer>;
}

/** Holds a new object for each request, from its first middleware on. */
export const requestContext = new AsyncLocalStorage<Call>();

type Handle = (call: Call) => Promise<Answer>;
type Start = (cache: CacheManager, given: Application, handle: Handle) => Promise<Server>;

const startExpress: Start = async (cache, given, handle) => {
  const app = express().set('env', 'test');
  const callOf = (req: express.Request): Call => ({
    method: req.method,
    headers: { ...req.headers },
    isRefresh: forExpress.isRefreshRequest(req),
  });
  app.use((req, res, next) => {
    const call = callOf(req);
    const { writeHead } = res;
    res.set(given.before?.(call) ?? {});
    res.writeHead = (...args: [number]) =>
      writeHead.apply(res.set(given.after?.(call) ?? {}), args);
    requestContext.run(call, next);
  });
  if (given.compress) app.use(compression());
  if (given.limit) {
    const { limiter, ...options } = given.limit;
    app.use(forExpress.rateLimit(limiter, options));
  }
  if (given.invalidate) app.use(forExpress.invalidateOn(cache, given.invalidate));
  app.all('/:page', forExpress.cacheResponse(cache, given.cache), async (req, res) => {
    const { status = 200, headers, body } = await handle(callOf(req));
    res
      .status(status)
      .type('text')
      .set(headers ?? {});
    if (body instanceof Readable) pipeline(body, res, () => {});
    else res.end(body);
  });
  const server = app.listen(0, '127.0.0.1');
  await once(server, 'listening');
  return server;
};

const startFastify: Start = async (cache, given, handle) => {
  const app = Fastify();
  const callOf = (request: Fastify.FastifyRequest): Call => ({
    method: request.method,
    headers: { ...request.headers },
    isRefresh: forFastify.isRefreshRequest(request),
  });
  app.addHook('onRequest', (request, reply, done) => {
    const call = callOf(request);
    reply.headers(given.before?.(call) ?? {});
    requestContext.run(call, done);
  });
  await app.register(forFastify.default, { cache });
  if (given.compress) await app.register(fastifyCompress);
  app.addHook('onSend', async (request, reply) => {
    await settle();
    reply.headers(given.after?.(callOf(request)) ?? {});
  });
  const config = { cache: given.cache ?? true, invalidate: given.invalidate, limit: given.limit };
  app.route({
    method: ['GET', 'POST'],
    url: '/:page',
    config,
    async handler(request, reply) {
      const { status = 200, headers, body } = await handle(callOf(request));
      return reply
        .code(status)
        .type('text/plain')
        .headers(headers ?? {})
        .send(body);
    },
  });
  await app.listen({ port: 0, host: '127.0.0.1' });
  return app.server;
};

const startHono: Start = async (cache, given, handle) => {
  const app = new Hono().onError((_error, c) => c.text('failed', 500));
  const callOf = (c: Parameters<typeof forHono.isRefreshRequest>[0]): Call => ({
    method: c.req.method,
    headers: c.req.header(),
    isRefresh: forHono.isRefreshRequest(c),
  });
  app.use(async (c, next) => {
    const call = callOf(c);
    for (const [name, value] of Object.entries(given.before?.(call) ?? {})) c.header(name, value);
    await requestContext.run(call, next);
    await settle();
    for (const [name, value] of Object.entries(given.after?.(call) ?? {})) c.header(name, value);
  });
  if (given.compress) app.use(compress());
  if (given.limit) {
    const { limiter, ...options } = given.limit;
    app.use(forHono.rateLimit(limiter, options));
  }
  if (given.invalidate) app.use(forHono.invalidateOn(cache, given.invalidate));
  app.all('/:page', forHono.cacheResponse(cache, given.cache), async (c) => {
    const { status = 200, headers, body } = await handle(callOf(c));
    const data = body instanceof Readable ? Readable.toWeb(body) : (body ?? null);
    return c.newResponse(data as never, status as 200, {
      'content-type': 'text/plain',
      ...headers,
    });
  });
  const server = serve({ fetch: app.fetch, port: 0, hostname: '127.0.0.1' });
  await once(server, 'listening');
  return server as Server;
};

function starter(start: Start) {
  return async (given: Application) => {
    const cache = createCache();
    const calls: Call[] = [];
    const server = await start(cache, given, async (call) => given.handler(call, calls.push(call)));
    onTestFinished(async () => {
      server.close().closeAllConnections();
      await cache.disconnect();
    });
    return { cache, calls, ...clientOf((server.address() as AddressInfo).port) };
  };
}

export const FRAMEWORKS = [
  ['Express', starter(startExpress)],
  ['Fastify', starter(startFastify)],
  ['Hono', starter(startHono)],
] as const;
