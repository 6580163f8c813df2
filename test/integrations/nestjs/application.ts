import { Module, type ModuleMetadata } from '@nestjs/common';
import { ExternalContextCreator, NestFactory } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import request from 'supertest';
import { onTestFinished } from 'vitest';

export const PLATFORMS = ['express', 'fastify'] as const;
export type Platform = (typeof PLATFORMS)[number];

const QUIET = { logger: false, abortOnError: false } as const;

/** A process's output without the warning that NestJS 10 prints when a busy machine is slow. */
export function withoutTimingWarnings(output: string): string {
  return output.replace(/^.*\[ModuleTokenFactory\].* to serialize.*\n/gm, '');
}

function moduleOf(metadata: ModuleMetadata) {
  @Module(metadata)
  class Root {}
  return Root;
}

/** A listening application, closed when the test ends. `prepare` runs before it starts. */
export async function boot(
  platform: Platform,
  metadata: ModuleMetadata,
  prepare?: (app) => unknown,
) {
  const adapter = platform === 'express' ? new ExpressAdapter() : new FastifyAdapter();
  const options = { ...QUIET, forceCloseConnections: true };
  const app = await NestFactory.create(moduleOf(metadata), adapter, options);
  await prepare?.(app);
  await app.listen(0, '127.0.0.1');
  onTestFinished(() => app.close());
  const url = await app.getUrl();
  const send = (method: string, path: string, headers = {}) =>
    request(url)[method](path).set(headers);
  const get = (path: string, headers = {}) => send('get', path, headers).then((answer) => answer);
  /** A response as one line, such as `HIT 1`. */
  const look = async (path: string, headers = {}) => {
    const answer = await get(path, headers);
    return `${answer.headers['x-cache'] ?? 'none'} ${answer.ok ? answer.text : answer.status}`;
  };
  return { app, url, send, get, look };
}

/** An application without a server, closed when the test ends. */
export async function bootContext(metadata: ModuleMetadata) {
  const app = await NestFactory.createApplicationContext(moduleOf(metadata), QUIET);
  onTestFinished(() => app.close());
  return app;
}

/** A provider's method with its guards and interceptors, as GraphQL and other transports call one. */
export function handlerOf(app, type, method: string) {
  const instance = app.get(type);
  return app
    .get(ExternalContextCreator)
    .create(
      instance,
      instance[method],
      method,
      undefined,
      undefined,
      undefined,
      undefined,
      undefined,
      'rpc',
    );
}
