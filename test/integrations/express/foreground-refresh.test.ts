import { once } from 'node:events';
import http2 from 'node:http2';
import { text } from 'node:stream/consumers';
import express from 'express';
import serverless from 'serverless-http';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { createCache } from '../../../src/index.js';
import { cacheResponse } from '../../../src/integrations/express/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';
import { deferred, until } from '../../support/async.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { stopClock } from './harness.js';

/** Express's router on Node's HTTP/2 compatibility API. */
async function overHttp2(router) {
  const server = http2.createServer((req, res) => router(req, res, () => res.end('no route')));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const session = http2.connect(`http://127.0.0.1:${server.address().port}`);
  onTestFinished(() => {
    session.destroy();
    server.close();
  });
  return async (given = {}) => {
    const stream = session.request({ ':path': '/', ...given });
    const [headers] = await once(stream, 'response');
    return { status: headers[':status'], cache: headers['x-cache'], text: await text(stream) };
  };
}

async function onLambda(router) {
  const handle = serverless(express().use(router));
  return async (given = {}) => {
    const { ':authority': host = 'shop.test', ...headers } = given;
    const event = { httpMethod: 'GET', path: '/', headers: { host, ...headers } };
    const answer = await handle(event, {});
    return { status: answer.statusCode, cache: answer.headers['x-cache'], text: answer.body };
  };
}

const PLATFORMS = [
  ['HTTP/2', overHttp2],
  ['serverless-http', onLambda],
] as const;
const STALE = { ttl: '1s', staleWhileRevalidate: '1h' };

/** A route that has stored 'old'. */
async function site(platform, options, cacheOptions = {}) {
  const cache = createCache(cacheOptions);
  onTestFinished(() => cache.disconnect());
  await cache.ready();
  const handler = vi.fn((_req, res) => res.end('new'));
  const ask = await platform(express.Router().get('/', cacheResponse(cache, options), handler));
  handler.mockImplementationOnce((_req, res) => res.end('old'));
  expect(await ask()).toMatchObject({ cache: 'MISS', text: 'old' });
  await until(async () => (await cache.keys().next()).value !== undefined);
  handler.mockClear();
  return { cache, handler, ask };
}

async function expectOneToRefresh({ handler, ask }) {
  const running = deferred();
  handler.mockImplementationOnce((_req, res) => running.resolve(res));
  const finder = ask();
  const res = await running.promise;
  for (const other of await Promise.all([ask(), ask()])) {
    expect(other).toMatchObject({ cache: 'STALE', text: 'old' });
  }
  res.end('new');
  expect(await finder).toMatchObject({ cache: 'MISS', text: 'new' });
  await until(async () => (await ask()).cache === 'HIT');
  expect(handler).toHaveBeenCalledOnce();
}

describe.each(PLATFORMS)('where no refresh request can be made, on %s', (_, platform) => {
  it('stores responses, keeps hosts apart and answers conditions, without a warning', async () => {
    const warned = vi.spyOn(process, 'emitWarning');
    onTestFinished(() => warned.mockRestore());
    const { ask } = await site(platform, { ttl: '1m' });
    expect(await ask()).toMatchObject({ cache: 'HIT', text: 'old' });
    expect(await ask({ 'if-none-match': '*' })).toMatchObject({ status: 304, text: '' });
    const elsewhere = { ':authority': 'other.test' };
    expect(await ask({ ...elsewhere, 'if-none-match': '*' })).toMatchObject({ status: 304 });
    expect(await ask(elsewhere)).toMatchObject({ cache: 'HIT', text: 'new' });
    expect(warned).not.toHaveBeenCalled();
  });

  it.each([
    ['the route', STALE, {}],
    ['the cache', {}, STALE],
  ])('the finder refreshes while others get the stale copy, as %s says', async (_by, own, base) => {
    const advance = stopClock();
    const route = await site(platform, own, base);
    advance(2000);
    await expectOneToRefresh(route);
    advance(2000);
    route.handler.mockClear().mockImplementationOnce((_req, res) => res.writeHead(500).end());
    expect(await route.ask()).toMatchObject({ status: 200, cache: 'STALE', text: 'new' });
    expect(await route.ask()).toMatchObject({ status: 200, cache: 'STALE', text: 'new' });
    expect(route.handler).toHaveBeenCalledOnce();
  });

  it('a request refreshes ahead of expiry', async () => {
    const advance = stopClock();
    const { ask, handler } = await site(platform, { ttl: '1h', refreshThreshold: '59m' });
    advance(120_000);
    await ask();
    await ask();
    expect(await ask()).toMatchObject({ cache: 'HIT', text: 'new' });
    expect(handler).toHaveBeenCalledOnce();
  });

  it("a request refreshes by the response's own stale-while-revalidate", async () => {
    const advance = stopClock();
    const cacheControl = 'max-age=1, stale-while-revalidate=60';
    const route = await site(platform, { ttl: 'headers', cacheControl });
    advance(2000);
    await expectOneToRefresh(route);
  });
});

describeWith('redis-server', 'where no refresh request can be made, with Redis alone', () => {
  let redis;
  let count = 0;
  beforeAll(async () => {
    redis = await startRedis();
  }, 60_000);
  afterAll(() => redis.stop());

  const onRedis = async (platform, options) => {
    const name = `page${count++}`;
    const stores = [redisStore(redis.url)];
    const route = await site(platform, { ...options, key: () => name }, { stores });
    const key = `http:v1:key:${name}`;
    await until(() => route.cache.has(key));
    return { ...route, key };
  };

  it.each(PLATFORMS)('the finder refreshes on %s', async (_, platform) => {
    const route = await onRedis(platform, { ...STALE, ttl: '1h' });
    await route.cache.expire(route.key);
    await expectOneToRefresh(route);
  });

  it.each(PLATFORMS)('a request refreshes ahead of expiry on %s', async (_, platform) => {
    const { ask } = await onRedis(platform, { ttl: '1h', refreshThreshold: '2h' });
    await until(async () => (await ask()).cache === 'MISS');
    await until(async () => (await ask()).text === 'new');
  });
});
