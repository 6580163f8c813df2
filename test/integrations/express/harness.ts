import { once } from 'node:events';
import { type IncomingMessage, type OutgoingHttpHeaders, request } from 'node:http';
import { createRequire } from 'node:module';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';
import express, { type Express } from 'express';
import { onTestFinished, vi } from 'vitest';
import { type CacheManager, type CreateCacheOptions, createCache } from '../../../src/index.js';
import { until } from '../../support/async.js';

const express4: typeof express = createRequire(import.meta.url)('express4');

export const VERSIONS = [
  ['Express 5', express],
  ['Express 4', express4],
] as const;

/** Node's own client, because `fetch` adds headers, decompresses and hides `Host`. */
export function clientOf(port: number) {
  const start = (path: string, headers: OutgoingHttpHeaders = {}, method = 'GET', body = '') =>
    request({ host: '127.0.0.1', port, path, method, headers, agent: false })
      .on('error', () => undefined)
      .end(body || undefined);
  /** Resolves when the headers arrive. */
  const open = async (...args: Parameters<typeof start>): Promise<IncomingMessage> => {
    const [response] = await once(start(...args), 'response');
    return response.on('error', () => undefined);
  };
  const send = async (...args: Parameters<typeof start>) => {
    const response = await open(...args);
    const bytes = await buffer(response);
    const { statusCode: status, headers } = response;
    return { status, headers, bytes, text: bytes.toString(), cache: headers['x-cache'] };
  };
  return { port, start, open, send };
}

/** A listening application and a cache, both closed when the test ends. Routes can be added later. */
export async function serve(create: () => Express, options: CreateCacheOptions = {}) {
  const cache = createCache(options);
  const app = create().set('env', 'test');
  const server = app.listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(async () => {
    server.close().closeAllConnections();
    await cache.disconnect();
  });
  return { app, cache, ...clientOf((server.address() as AddressInfo).port) };
}

/** Resolves once `count` requests in all have joined another's load. */
export function joined(cache: CacheManager, count: number): Promise<unknown> {
  return until(() => cache.stats().coalesced >= count);
}

/** Stops `Date` and leaves the timers real. The function returned moves it on. */
export function stopClock(): (ms: number) => void {
  vi.useFakeTimers({ toFake: ['Date'] });
  onTestFinished(() => void vi.useRealTimers());
  return (ms) => void vi.setSystemTime(Date.now() + ms);
}

export function times<T>(count: number, make: (index: number) => T): T[] {
  return Array.from({ length: count }, (_, index) => make(index));
}

/** Stops `setInterval`. The function returned brings on the next check for runs with no client. */
export function stopChecks(): () => void {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  return () => void vi.advanceTimersByTime(60_000);
}
