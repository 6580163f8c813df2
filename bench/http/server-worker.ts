import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import express, { type RequestHandler } from 'express';
import { TTL } from '../contenders/contender.js';
import { libraryOf } from '../contenders/names.js';
import { makeRows } from '../harness/rows.js';
import { cpuTime, serve } from '../harness/serve.js';

/** About 10 kB of JSON. */
const ROWS = 27;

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

export async function create({ contender }: { contender: string }) {
  const rows = makeRows(ROWS);
  const buffer = Buffer.from(JSON.stringify(rows));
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
      response.setHeader('Content-Type', 'application/json; charset=utf-8').end(buffer);
    },
  };
  const handler = handlers[contender] as RequestHandler;
  let handled = 0;

  const app = express();
  app.get('/users', ...(await middlewareOf(contender)), (request, response, next) => {
    handled++;
    handler(request, response, next);
  });
  const server = app.listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;

  return {
    route: () => ({ url: `http://127.0.0.1:${port}/users`, body: buffer.toString() }),
    usage: () => ({ handled, cpu: cpuTime() }),
  };
}

serve(create);
