import { gunzipSync } from 'node:zlib';
import compression from 'compression';
import cors from 'cors';
import { describe, expect, it, vi } from 'vitest';
import { createRateLimiter } from '../../../src/index.js';
import { cacheResponse, rateLimit } from '../../../src/integrations/express/index.js';
import { serve, stopClock, VERSIONS } from './harness.js';

const GZIP = { 'accept-encoding': 'gzip' };
const page = (word) => `${word} `.repeat(1000);
const unzipped = ({ bytes }) => gunzipSync(bytes).toString();

describe.each(VERSIONS)('cacheResponse beside other middleware on %s', (_, express) => {
  describe.each(['before', 'after'])('placed %s it,', (side) => {
    async function route(other, options = {}) {
      const site = await serve(express);
      const cached = cacheResponse(site.cache, { ttl: '1s', ...options });
      const handler = vi.fn((_req, res) => res.send(page('old')));
      site.app.get('/', side === 'before' ? [other, cached] : [cached, other], handler);
      return { ...site, handler };
    }

    it('compression gives each client an encoding that it accepts', async () => {
      const { send, handler } = await route(compression());
      await send('/', GZIP);
      await send('/');
      const [zipped, plain] = [await send('/', GZIP), await send('/')];
      expect([zipped.cache, unzipped(zipped)]).toEqual(['HIT', page('old')]);
      expect([plain.cache, plain.text]).toEqual(['HIT', page('old')]);
      expect([zipped.headers.vary, plain.headers.vary]).toEqual([
        'Accept-Encoding',
        'Accept-Encoding',
      ]);
      expect(handler).toHaveBeenCalledTimes(side === 'before' ? 1 : 2);
    });

    it('compression works with a conditional miss', async () => {
      const { send } = await route(compression());
      expect((await send('/', { ...GZIP, 'if-none-match': '*' })).status).toBe(304);
      const hit = await send('/', GZIP);
      expect([hit.cache, unzipped(hit)]).toEqual(['HIT', page('old')]);
    });

    it('compression works with stale-while-revalidate', async () => {
      const advance = stopClock();
      const { cache, send, handler } = await route(compression(), { staleWhileRevalidate: '1m' });
      await send('/', GZIP);
      advance(2000);
      handler.mockImplementation((_req, res) => res.send(page('new')));
      const refreshed = new Promise((resolve) => cache.once('refresh', resolve));
      expect(unzipped(await send('/', GZIP))).toBe(page('old'));
      await refreshed;
      expect(unzipped(await send('/', GZIP))).toBe(page('new'));
    });

    it('compression works with stale-if-error', async () => {
      const advance = stopClock();
      const { send, handler } = await route(compression(), { staleIfError: '1m' });
      await send('/', GZIP);
      advance(2000);
      handler.mockImplementation((_req, res) => res.status(500).send(page('error')));
      expect(unzipped(await send('/', GZIP))).toBe(page('old'));
    });

    it('cors answers each origin with its own', async () => {
      const { send } = await route(cors({ origin: ['https://a.test', 'https://b.test'] }));
      for (const verdict of ['MISS', 'HIT']) {
        for (const origin of ['https://a.test', 'https://b.test', 'https://other.test']) {
          const { cache, headers } = await send('/', { origin });
          expect([cache, headers.vary]).toEqual([verdict, 'Origin']);
          const allowed = origin.includes('other') ? undefined : origin;
          expect(headers['access-control-allow-origin']).toBe(allowed);
        }
      }
    });

    it('rateLimit never has its headers replayed', async () => {
      const limiter = createRateLimiter({ name: 'api', limit: 5, window: '1m' });
      const { send } = await route(rateLimit(limiter), { ttl: '1m' });
      await send('/');
      const left = /r=(\d)/.exec((await send('/')).headers.ratelimit)?.[1];
      expect(left).toBe(side === 'before' ? '3' : undefined);
    });
  });

  it('replays what the handler did to the headers, over this request’s own', async () => {
    const { app, cache, send } = await serve(express);
    app.use((req, res, next) => {
      const id = req.get('id');
      if (id === '1') res.set('X-First', 'only');
      res.set({ 'X-Trace': id, 'Server-Timing': `auth-${id}`, 'X-Frame-Options': 'DENY' });
      next();
    });
    app.get('/', cacheResponse(cache), (_req, res) => {
      res.removeHeader('X-Frame-Options');
      res.append('Server-Timing', 'db').set({ Connection: 'close, X-Hop', 'X-Hop': '1' }).end();
    });
    await send('/', { id: '1' });
    const { headers } = await send('/', { id: '2' });
    expect(headers).toMatchObject({
      'x-cache': 'HIT',
      'x-trace': '2',
      'server-timing': 'auth-2, db',
    });
    for (const name of ['x-first', 'x-frame-options', 'x-hop']) {
      expect(headers).not.toHaveProperty(name);
    }
  });

  it('lets the innermost of two decide', async () => {
    const { app, cache, send } = await serve(express);
    let runs = 0;
    app.use(cacheResponse(cache));
    app.get('/', cacheResponse(cache, { tags: ['t'] }), (_req, res) => res.json(++runs));
    expect(await send('/')).toMatchObject({ cache: 'MISS', text: '1' });
    expect(await send('/')).toMatchObject({ cache: 'HIT', text: '1' });
    expect((await send('/', { 'if-none-match': '*' })).status).toBe(304);
    await cache.invalidateTags(['t']);
    expect(await send('/')).toMatchObject({ cache: 'MISS', text: '2' });
  });
});
