import { Hono } from 'hono';
import { cors } from 'hono/cors';
import { etag } from 'hono/etag';
import { expect, it } from 'vitest';
import { createCache, createRateLimiter } from '../../../src/index.js';
import { cacheResponse as forExpress } from '../../../src/integrations/express/index.js';
import {
  cacheResponse,
  isRefreshRequest,
  rateLimit,
} from '../../../src/integrations/hono/index.js';
import { deferred, settle, until } from '../../support/async.js';
import { useWarnings } from '../../support/warnings.js';
import { stopClock } from '../express/harness.js';

const warnings = useWarnings();
const STALE = { ttl: 1000, staleWhileRevalidate: '1h' } as const;

function start() {
  const app = new Hono();
  const read = async (path = '/', headers = {}) => (await app.request(path, { headers })).text();
  return { app, cache: createCache(), read };
}

it('stores a response whose body is never read, behind cors and etag', async () => {
  const { app, cache } = start();
  app.use(cors({ origin: ['http://a', 'http://b'] }), etag());
  app.get('/', cacheResponse(cache), (c) => c.text('page'));
  const from = (origin: string) => app.request('/', { headers: { origin } });
  await from('http://a');
  await from('http://b');
  expect(Object.fromEntries((await from('http://b')).headers)).toMatchObject({
    'x-cache': 'HIT',
    'access-control-allow-origin': 'http://b',
  });
});

it('waits for the last of earlier middleware, whatever that reads meanwhile', async () => {
  const { app, cache, read } = start();
  let runs = 0;
  app.use(async (c, next) => {
    await next();
    c.header('X-Status', `${c.res.status}`);
    c.res.headers.set('X-Seen', '1');
    await settle();
    c.res.headers.append('Set-Cookie', 'id=1');
  }, etag());
  app.get('/', cacheResponse(cache), (c) => c.json(++runs));
  expect([await read(), await read()]).toEqual(['1', '2']);
});

it('lets the nearer of two decide', async () => {
  const { app, cache, read } = start();
  let runs = 0;
  app.use(cacheResponse(cache));
  app.get('/', cacheResponse(cache, { tags: ['t'] }), (c) => c.json(++runs));
  expect([await read(), await read()]).toEqual(['1', '1']);
  await cache.invalidateTags(['t']);
  expect(await read()).toBe('2');
  expect((await app.request('/missing')).status).toBe(404);
});

it('reads a body with no end only a little ahead, and cancels it with its client', async () => {
  const { app, cache } = start();
  let pulled = 0;
  const cancelled = deferred();
  const pull = (controller) => controller.enqueue(new Uint8Array(100).fill(++pulled));
  app.get('/', cacheResponse(cache, { maxBodyBytes: 1000 }), (c) =>
    c.body(new ReadableStream({ pull, cancel: cancelled.resolve })),
  );
  const response = await app.request('/');
  await settle();
  expect(pulled).toBeLessThan(15);
  await response.body?.cancel();
  await cancelled.promise;
});

it('refreshes in a mounted application, with its parameters and bindings, under waitUntil', async () => {
  const advance = stopClock();
  const { app, cache } = start();
  const inner = new Hono<{ Bindings: { name: string } }>();
  inner.get('/:id', cacheResponse(cache, STALE), (c) =>
    c.json([c.req.param('id'), c.env.name, isRefreshRequest(c)]),
  );
  app.route('/in', inner);
  const work: Promise<unknown>[] = [];
  const execution = { waitUntil: (each) => work.push(each) } as never;
  const ask = async () => (await app.request('/in/7', {}, { name: 'env' }, execution)).json();
  await ask();
  advance(2000);
  expect(await ask()).toEqual(['7', 'env', false]);
  await Promise.all(work);
  await settle();
  expect(await ask()).toEqual(['7', 'env', true]);
});

it("leaves a refresh that throws to a client's request, and so to the error handler", async () => {
  const advance = stopClock();
  const { app, cache, read } = start();
  let runs = 0;
  app.onError((_error, c) => c.text('gone', 404));
  app.get('/', cacheResponse(cache, STALE), (c) => {
    if (runs++ > 0) throw new Error('no such row');
    return c.text('page');
  });
  await read();
  advance(2000);
  expect(await read()).toBe('page');
  await until(async () => {
    advance(10_000);
    return (await read()) === 'gone';
  });
});

it('answers 503 when the cache refuses to load', async () => {
  const { app, cache } = start();
  app.get('/', cacheResponse(cache, { timeout: 1 }), () => deferred<Response>().promise);
  void app.request('/');
  expect((await app.request('/')).status).toBe(503);
});

it('takes the address from its option, and never from a header by itself', async () => {
  const { app } = start();
  const limiter = () => createRateLimiter({ limit: 1, window: '1h' });
  const onLimit = () => new Response('slow down', { status: 429 });
  app.get('/own', rateLimit(limiter(), { address: (c) => c.req.header('cf-connecting-ip') }), (c) =>
    c.text('ok'),
  );
  app.get('/', rateLimit(limiter(), { onLimit }), (c) => c.text('ok'));
  const from = (path: string, ip: string) =>
    app.request(path, { headers: { 'cf-connecting-ip': ip } });
  await Promise.all([from('/own', '10.0.0.1'), from('/', '10.0.0.1')]);
  expect((await from('/own', '10.0.0.2')).status).toBe(200);
  const refusal = await from('/', '10.0.0.2');
  expect([await refusal.text(), refusal.headers.has('retry-after')]).toEqual(['slow down', true]);
  expect(warnings).toEqual([expect.stringContaining('found no address')]);
});

it("is named by Express's middleware", async () => {
  const { app, cache, read } = start();
  app.onError((error, c) => c.text(error.message, 500));
  app.get('/', forExpress(cache) as never, (c) => c.text('page'));
  expect(await read()).toContain('tierkeep/hono');
});
