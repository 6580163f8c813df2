import { once } from 'node:events';
import type { Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { RequestHandler } from 'express';
import { TTL } from '../contenders/contender.js';
import { libraryOf } from '../contenders/names.js';
import { makeRows } from '../harness/rows.js';
import { cpuTime, serve } from '../harness/serve.js';

/** About 10 kB of JSON. */
const ROWS = 27;
const TYPE = 'application/json; charset=utf-8';

const rows = makeRows(ROWS);
const buffer = Buffer.from(JSON.stringify(rows));
/** As long as those of a hit, so that client and server handle as many bytes. */
const HEADERS_OF_A_HIT = {
  'Content-Type': TYPE,
  'X-Cache': 'HIT',
  'Cache-Status': 'tierkeep; hit; ttl=3599',
  ETag: `W/"${'x'.repeat(32)}"`,
  Age: '1',
};
let handled = 0;

/** Counts a run of the handler. */
function counted<T>(answer: T): T {
  handled++;
  return answer;
}

async function middlewareOf(contender: string): Promise<RequestHandler[]> {
  if (libraryOf(contender) === 'tierkeep') {
    const { createCache } = await import('tierkeep');
    const { cacheResponse } = await import('tierkeep/express');
    return [cacheResponse(createCache(), { ttl: TTL })];
  }
  if (libraryOf(contender) !== 'apicache') return [];
  const { default: apicache } = await import('apicache');
  return [apicache.middleware(TTL)];
}

async function startExpress(contender: string): Promise<Server> {
  const { default: express } = await import('express');
  const json: RequestHandler = (_, response) => void response.json(rows);
  const send: RequestHandler = (_, response) => void response.type('json').send(buffer);
  const handlers: Record<string, RequestHandler> = {
    tierkeep: json,
    'apicache/readme': json,
    // It keeps what it is given, and a buffer needs no encoding on each hit.
    'apicache/fastest': send,
    'bare/send': send,
    // Leaves out the ETag that `send` computes on each request.
    'bare/end': (_, response) => {
      response.setHeader('Content-Type', TYPE).end(buffer);
    },
  };
  const handler = handlers[contender] as RequestHandler;
  const app = express();
  app.get('/users', ...(await middlewareOf(contender)), (request, response, next) => {
    counted(handler)(request, response, next);
  });
  return app.listen(0, '127.0.0.1');
}

async function startFastify(contender: string): Promise<Server> {
  const { default: Fastify } = await import('fastify');
  const app = Fastify();
  if (contender === 'tierkeep') {
    const { createCache } = await import('tierkeep');
    const { tierkeep } = await import('tierkeep/fastify');
    await app.register(tierkeep, { cache: createCache() });
    app.get('/users', { config: { cache: { ttl: TTL } } }, () => counted(rows));
  } else if (contender === 'bare/headers') {
    app.get('/users', (_, reply) => void reply.headers(HEADERS_OF_A_HIT).send(counted(buffer)));
  } else {
    app.get('/users', (_, reply) => void reply.type(TYPE).send(counted(buffer)));
  }
  await app.listen({ port: 0, host: '127.0.0.1' });
  return app.server;
}

async function startHono(contender: string): Promise<Server> {
  const { Hono } = await import('hono');
  const { serve: listen } = await import('@hono/node-server');
  const app = new Hono();
  if (contender === 'tierkeep') {
    const { createCache } = await import('tierkeep');
    const { cacheResponse } = await import('tierkeep/hono');
    app.get('/users', cacheResponse(createCache(), { ttl: TTL }), (c) => c.json(counted(rows)));
  } else if (contender === 'bare/headers') {
    app.get('/users', (c) => c.body(counted(buffer), 200, HEADERS_OF_A_HIT));
  } else {
    app.get('/users', (c) => c.body(counted(buffer), 200, { 'Content-Type': TYPE }));
  }
  return listen({ fetch: app.fetch, port: 0, hostname: '127.0.0.1' }) as Server;
}

const STARTERS = { express: startExpress, fastify: startFastify, hono: startHono };

export type Framework = keyof typeof STARTERS;

export async function create({
  framework,
  contender,
}: {
  framework: Framework;
  contender: string;
}) {
  const server = await STARTERS[framework](contender);
  if (!server.listening) await once(server, 'listening');
  const { port } = server.address() as AddressInfo;

  return {
    route: () => ({ url: `http://127.0.0.1:${port}/users`, body: buffer.toString() }),
    usage: () => ({ handled, cpu: cpuTime() }),
  };
}

serve(create);
