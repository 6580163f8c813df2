import { describe, expect, it } from 'vitest';
import { createCache, createRateLimiter } from '../../../src/index.js';
import { cacheResponse, invalidateOn, rateLimit } from '../../../src/integrations/express/index.js';
import { serve, stopClock, VERSIONS } from './harness.js';

describe.each(VERSIONS)('the options of cacheResponse on %s', (_, express) => {
  it('come from a namespace, which can be cleared by itself', async () => {
    const { app, cache, send } = await serve(express);
    const pages = cache.namespace('pages', { ttl: '30s' });
    stopClock();
    app.get('/', cacheResponse(pages), (_req, res) => res.end());
    await cache.set('other', 1);
    await send('/');
    expect((await send('/')).headers['cache-status']).toBe('tierkeep; hit; ttl=30');
    await pages.clear();
    expect([(await send('/')).cache, await cache.get('other')]).toEqual(['MISS', 1]);
  });

  it('can be functions of the request and the response', async () => {
    stopClock();
    const { app, cache, send } = await serve(express);
    const cached = cacheResponse(cache, {
      statuses: [200, 404],
      ttl: (_req, res) => (res.statusCode === 404 ? '5s' : '1m'),
      tags: (req) => [`status:${req.params.status}`],
      shouldCache: (req) => req.query.preview === undefined,
    });
    app.get('/:status', cached, (req, res) => res.sendStatus(Number(req.params.status)));
    await Promise.all([send('/200'), send('/404'), send('/200?preview')]);
    expect((await send('/404')).headers['cache-status']).toBe('tierkeep; hit; ttl=5');
    expect((await send('/200?preview')).cache).toBe('MISS');
    await cache.invalidateTags(['status:404']);
    expect((await send('/404')).cache).toBe('MISS');
    expect((await send('/200')).headers['cache-status']).toBe('tierkeep; hit; ttl=60');
  });

  it('count a 5xx towards a circuit breaker, and never retry', async () => {
    const { app, cache, send } = await serve(express, { retry: 3 });
    const cached = cacheResponse(cache, { circuitBreaker: { threshold: 2 } });
    app.get('/', cached, (_req, res) => res.sendStatus(500));
    for (const status of [500, 500, 503]) expect((await send('/')).status).toBe(status);
  });

  it.each([{ key: () => 7 }, { key: async () => 'k' }, { tags: () => 'one' }])(
    'pass a bad result of %o to the error handler',
    async (options) => {
      const { app, cache, send } = await serve(express);
      app.get('/', cacheResponse(cache, options), (_req, res) => res.end());
      app.use((error, _req, res, _next) => res.status(500).send(error.code));
      expect((await send('/')).text).toBe('INVALID_OPTION');
    },
  );

  it.each([
    { shouldCache: async () => false },
    { ttl: () => 'soon' },
    { ttl: () => JSON.parse('{') },
  ])('send the response, store nothing and report a bad %o', async (options) => {
    const { app, cache, send } = await serve(express);
    app.get('/', cacheResponse(cache, options), (_req, res) => res.send('hello'));
    const loaded = new Promise((resolve) => cache.once('load', resolve));
    expect((await send('/')).headers['cache-status']).toContain('detail=error');
    expect(await loaded).toMatchObject({ outcome: 'error', error: expect.any(Error) });
    expect(await send('/')).toMatchObject({ cache: 'MISS', text: 'hello' });
    expect(cache.stats().sets).toBe(0);
  });
});

describe('a configuration that cannot work', () => {
  const cache = createCache();
  const limiter = createRateLimiter({ limit: 1, window: '1s' });

  it.each([
    [() => cacheResponse({ ttl: 5 }), /must be a cache or a namespace/],
    [() => cacheResponse(cache, '5m'), /must be an object/],
    [() => cacheResponse(cache, { tag: ['a'] }), /Did you mean "tags"/],
    [() => cacheResponse(cache, { retry: 2 }), /no option "retry"/],
    [() => cacheResponse(cache, { ttl: 'soon' }), /ttl is "soon"/],
    [() => cacheResponse(cache, { staleIfError: -1 }), /staleIfError is -1/],
    [() => cacheResponse(cache, { key: 'fixed' }), /key must be a function/],
    [() => cacheResponse(cache, { public: 'yes' }), /public must be true or false/],
    [() => cacheResponse(cache, { statuses: [206] }), /not 206/],
    [() => cacheResponse(cache, { statuses: [304] }), /not 304/],
    [() => cacheResponse(cache, { statuses: [500] }), /not 500/],
    [() => cacheResponse(cache, { maxBodyBytes: '1mb' }), /maxBodyBytes/],
    [() => cacheResponse(cache, { cacheControl: 'a\r\nb' }), /cacheControl/],
    [() => invalidateOn(cache), /must be an object/],
    [() => invalidateOn(cache, { tags: [] }), /one or more tags/],
    [() => invalidateOn(limiter, { tags: ['a'] }), /must be a cache/],
    [() => rateLimit({ limit: 5 }), /must be a rate limiter/],
    [() => rateLimit(limiter, { cost: -1 }), /cost/],
    [() => rateLimit(limiter, { skip: true }), /skip must be a function/],
    [() => rateLimit(limiter, { ipv6Subnet: 129 }), /ipv6Subnet/],
    [() => rateLimit(limiter, { headers: ['ietf', 'draft-7'] }), /headers\[1\]/],
  ])('is refused at once: %s', (make, message) => {
    expect(make).toThrow(expect.objectContaining({ code: expect.stringMatching(/^INVALID_/) }));
    expect(make).toThrow(message);
  });
});
