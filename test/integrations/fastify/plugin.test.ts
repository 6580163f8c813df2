import cookie from '@fastify/cookie';
import etag from '@fastify/etag';
import session from '@fastify/session';
import Fastify, { type FastifyInstance } from 'fastify';
import { expect, it, onTestFinished } from 'vitest';
import { createCache, createRateLimiter } from '../../../src/index.js';
import { cacheResponse } from '../../../src/integrations/express/index.js';
import tierkeep from '../../../src/integrations/fastify/index.js';
import { useWarnings } from '../../support/warnings.js';
import { stopClock } from '../express/harness.js';

const warnings = useWarnings();
const cached = { config: { cache: true } };
const shared = { config: { cache: { public: true } } };

/** `before` adds what comes before the plugin. */
async function start(before?: (app: FastifyInstance) => unknown) {
  const app = Fastify();
  const cache = createCache();
  onTestFinished(() => app.close());
  await before?.(app);
  await app.register(tierkeep, { cache, limiter: createRateLimiter({ limit: 1, window: '1h' }) });
  let runs = 0;
  const get = (url: string, headers = {}) => app.inject({ url, headers });
  return { app, cache, get, count: async () => ({ run: ++runs }) };
}

it("runs a route's own checks, and those that a later plugin adds, before a hit", async () => {
  const { app, get, count } = await start();
  const needs = (name: string) => async (request, reply) =>
    request.headers[name] ? undefined : reply.code(401).send();
  app.addHook('onRoute', (route) => {
    route.preHandler = [route.preHandler ?? [], needs('b')].flat();
  });
  app.get('/', { ...shared, preHandler: needs('a') }, count);
  await get('/', { a: '1', b: '1' });
  expect((await get('/', { a: '1' })).statusCode).toBe(401);
  expect((await get('/', { b: '1' })).statusCode).toBe(401);
  expect((await get('/', { a: '1', b: '1' })).headers['x-cache']).toBe('HIT');
});

it('limits and invalidates, but does not cache, a route that came before it had loaded', async () => {
  let runs = 0;
  const { app, cache, get } = await start((early) => {
    early.get('/', cached, async () => ++runs);
    early.post('/', { config: { invalidate: { tags: ['t'] }, limit: true } }, async () => 'ok');
  });
  expect([(await get('/')).body, (await get('/')).body]).toEqual(['1', '2']);
  expect(warnings).toEqual([expect.stringContaining('before tierkeep/fastify had loaded')]);
  await cache.set('k', 1, { tags: ['t'] });
  const post = async () => (await app.inject({ method: 'POST', url: '/' })).statusCode;
  expect([await post(), await post(), await cache.get('k')]).toEqual([200, 429, undefined]);
});

it('uses the nearest registration', async () => {
  const { app, cache, get, count } = await start();
  const inner = createCache();
  app.register(
    async (scope) => {
      await scope.register(tierkeep, { cache: inner });
      scope.get('/', cached, count);
    },
    { prefix: '/in' },
  );
  await get('/in/');
  expect((await get('/in/')).json()).toEqual({ run: 1 });
  expect([cache.stats().hits, inner.stats().hits]).toEqual([0, 1]);
});

it('stores what the schema lets through, and answers the HEAD route from it', async () => {
  const { app, get } = await start();
  const schema = { response: { 200: { type: 'object', properties: { id: { type: 'number' } } } } };
  app.get('/', { ...cached, schema }, async () => ({ id: 1, password: 'secret' }));
  const miss = await get('/');
  expect(await get('/')).toMatchObject({
    body: '{"id":1}',
    headers: { 'x-cache': 'HIT', 'content-type': miss.headers['content-type'] },
  });
  expect((await app.inject({ method: 'HEAD', url: '/' })).headers).toMatchObject({
    'x-cache': 'HIT',
    'content-length': '8',
  });
});

it.each([{ a: 1 }, 'text'])("applies a reply's own serializer once to %j", async (payload) => {
  const { app, get } = await start();
  app.get('/', cached, (_, reply) =>
    reply
      .type('text/x')
      .serializer((value) => `<${JSON.stringify(value)}>`)
      .send(payload),
  );
  const { body } = await get('/');
  expect(await get('/')).toMatchObject({ body, headers: { 'x-cache': 'HIT' } });
});

it('stores nothing that an earlier onSend hook did for one user', async () => {
  const { app, get } = await start((early) => {
    early.addHook('onSend', async (request, _reply, payload: string) =>
      payload.replace('NAME', `${request.headers.authorization}`),
    );
  });
  app.get('/', shared, async () => ({ hello: 'NAME' }));
  await get('/', { authorization: 'ann' });
  expect(await get('/', { authorization: 'bob' })).toMatchObject({
    body: '{"hello":"bob"}',
    headers: { 'x-cache': 'HIT' },
  });
});

it('sees credentials that a schema removes', async () => {
  const { app, get, count } = await start();
  const headers = {
    type: 'object',
    properties: { host: { type: 'string' } },
    additionalProperties: false,
  };
  app.get('/', { ...cached, schema: { headers } }, count);
  expect((await get('/', { authorization: 'ann' })).headers['x-cache']).toBe('BYPASS');
});

it('keeps the versions of a route apart', async () => {
  const { app, get } = await start();
  const versions = ['1.0.0', '2.0.0'];
  for (const version of versions)
    app.get('/', { ...cached, constraints: { version } }, async () => version);
  for (const version of versions)
    expect((await get('/', { 'accept-version': version })).body).toBe(version);
});

it('shares no response that starts a session, and sends the cookies of a hit', async () => {
  const { app, get, count } = await start();
  await app.register(cookie);
  await app.register(session, {
    secret: 's'.repeat(32),
    cookie: { secure: false },
    saveUninitialized: false,
  });
  app.addHook('onRequest', async (request) => {
    if (request.headers.login) request.session.set('user' as never, 'ann' as never);
  });
  app.get('/', cached, count);
  expect((await get('/', { login: '1' })).headers['cache-status']).toContain('set-cookie');
  expect((await get('/')).json()).toEqual({ run: 2 });
  const hit = await get('/', { login: '1' });
  expect([hit.headers['x-cache'], hit.cookies.length]).toEqual(['HIT', 1]);
});

it('keeps the ETag of @fastify/etag', async () => {
  const { app, get, count } = await start((early) => early.register(etag));
  app.get('/', cached, count);
  const { headers } = await get('/');
  expect(await get('/', { 'if-none-match': headers.etag })).toMatchObject({
    statusCode: 304,
    headers: { 'x-cache': 'HIT' },
  });
});

it('sends a hijacked reply and a Response, and stores neither', async () => {
  const { app, get } = await start();
  let runs = 0;
  app.get('/raw', cached, (_, reply) => void reply.hijack().raw.end(`${++runs}`));
  app.get('/web', cached, async () => new Response(`${++runs}`));
  const bodies = [];
  for (const url of ['/raw', '/raw', '/web', '/web']) bodies.push((await get(url)).body);
  expect(bodies).toEqual(['1', '2', '3', '4']);
});

it('replaces the 5xx of an async handler that does not return its reply', async () => {
  const advance = stopClock();
  const { app, get } = await start();
  let runs = 0;
  app.get('/', { config: { cache: { ttl: 1000, staleIfError: '1h' } } }, async (_, reply) => {
    reply.code(runs++ === 0 ? 200 : 500).send({ runs });
  });
  await get('/');
  advance(2000);
  expect(await get('/')).toMatchObject({ statusCode: 200, body: '{"runs":1}' });
});

it('refuses bad options where they are given', async () => {
  const { app, count } = await start();
  expect(() => app.get('/', { config: { cache: { tll: 1 } as never } }, count)).toThrow(
    /config.cache has no option/,
  );
  expect(() => app.get('/', { config: { limit: { hook: 'x' as never } } }, count)).toThrow(/hook/);
  await expect(Fastify().register(tierkeep, {}).ready()).rejects.toMatchObject({
    code: 'INVALID_ARGUMENT',
  });
});

it("is named by Express's middleware", async () => {
  const { app, cache, get, count } = await start();
  app.get('/', { preHandler: cacheResponse(cache) as never }, count);
  expect((await get('/')).json()).toMatchObject({
    code: 'INVALID_ARGUMENT',
    message: expect.stringContaining('tierkeep/fastify'),
  });
});
