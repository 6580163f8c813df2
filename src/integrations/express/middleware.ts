import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Request, Response } from 'express';
import { ArgumentError } from '../../support/errors.js';

export type Next = (error?: unknown) => void;

/** Typed on Node's classes, so that it leaves the inferred types of a route's handler alone. */
export type Middleware = (req: IncomingMessage, res: ServerResponse, next: Next) => void;

export function middleware(handle: (req: Request, res: Response, next: Next) => void): Middleware {
  return (req, res, next) => {
    if (typeof res?.setHeader !== 'function') checkFramework(req, res);
    return handle(req as Request, res as Response, next);
  };
}

/** Fastify calls a hook with `(request, reply, done)`, and Hono its middleware with `(c, next)`. */
function checkFramework(first: unknown, second: unknown): void {
  const isFastify = (second as { raw?: unknown } | undefined)?.raw !== undefined;
  const isHono = (first as { req?: { raw?: unknown } } | undefined)?.req?.raw !== undefined;
  if (!isFastify && !isHono && typeof second !== 'function') return;
  const advice = isFastify
    ? "Fastify's request. Register the plugin of tierkeep/fastify, and use the route's config"
    : isHono
      ? "Hono's context. Import the middleware from tierkeep/hono"
      : "another framework's context. There are also tierkeep/fastify, tierkeep/hono and tierkeep/nestjs";
  throw new ArgumentError(
    'INVALID_ARGUMENT',
    `Middleware of tierkeep/express was given ${advice}.`,
  );
}
