import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Request, Response } from 'express';
import { invalidArgument } from '../../support/validate.js';

export type Next = (error?: unknown) => void;

/** Typed on Node's classes, so that it leaves the inferred types of a route's handler alone. */
export type Middleware = (req: IncomingMessage, res: ServerResponse, next: Next) => void;

export function middleware(handle: (req: Request, res: Response, next: Next) => void): Middleware {
  return handle as Middleware;
}

/** By shape, because the ESM and CommonJS builds each have their own classes. */
export function checkShape(value: unknown, method: string, name: string, expected: string): void {
  if (typeof (value as Record<string, unknown> | undefined)?.[method] === 'function') return;
  throw invalidArgument(name, value, expected);
}
