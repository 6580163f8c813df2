import type { ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { ExecutionContext } from '@nestjs/common';
import { type Fields, type FieldValue, membersOf } from '../http/fields.js';
import type { RawRequest } from '../http/refresh-request.js';

/** What the requests of Express and Fastify have in common. */
interface HttpRequest {
  readonly method: string;
  readonly headers: Fields;
  readonly socket?: Socket | undefined;
  /** Fastify keeps Node's request here. */
  readonly raw?: RawRequest;
  readonly hostname?: string | undefined;
  readonly ip?: string | undefined;
  readonly host?: string | undefined;
  readonly protocol?: string | undefined;
}

/** The same for their responses. Fastify keeps Node's under `raw`. */
interface HttpResponse {
  readonly statusCode: number;
  readonly raw?: ServerResponse;
  readonly headersSent?: boolean;
  getHeaders(): Fields;
  getHeader(name: string): FieldValue;
  header(name: string, value: string): unknown;
  json?(body: unknown): unknown;
}

export interface Http {
  readonly request: HttpRequest;
  readonly response: HttpResponse;
}

/** Undefined for a message, a gateway's event or a GraphQL field. */
export function httpOf(context: ExecutionContext): Http | undefined {
  if (context.getType() !== 'http') return undefined;
  const host = context.switchToHttp();
  return { request: host.getRequest(), response: host.getResponse() };
}

/** Node's request. Outside HTTP it is an empty one, which cannot be sent again for a refresh. */
export function rawRequestOf(http: Http | undefined): RawRequest {
  return http?.request.raw ?? ((http?.request ?? {}) as RawRequest);
}

/** Adds to `Vary` the names that it lacks. They are in lower case. */
export function addVary(response: HttpResponse, names: readonly string[]): void {
  if (names.length === 0 || isSent(response)) return;
  const present = membersOf(response.getHeader('vary'));
  response.header('Vary', [...new Set([...present, ...names])].join(', '));
}

export function isSent(response: HttpResponse): boolean {
  return (response.raw ?? response).headersSent === true;
}

/** Gives `body` this type when an exception filter sends it. */
export function setErrorType(response: HttpResponse, body: object, type: string): void {
  const { json } = response;
  if (json === undefined) {
    response.header('Content-Type', type);
    return;
  }
  // On Express it is set last, or NestJS 11 would log a warning and put `application/json` back.
  response.json = (sent) => {
    if (sent === body) response.header('Content-Type', type);
    return json.call(response, sent);
  };
}
