import { AsyncLocalStorage } from 'node:async_hooks';
import { Agent, get } from 'node:http';
import { text } from 'node:stream/consumers';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { cacheResponse } from '../../../src/integrations/express/index.js';
import { deferred, until } from '../../support/async.js';
import { joined, serve, stopClock, times, VERSIONS } from './harness.js';

const REVALIDATE = { staleWhileRevalidate: '1m' };
const IF_ERROR = { staleIfError: '1m' };

describe.each(VERSIONS)('stale responses on %s', (_, express) => {
  /** A route whose response, 'old', expired a second ago. */
  async function expired(options, ...earlier) {
    const advance = stopClock();
    const site = await serve(express);
    const handler = vi.fn((_req, res) => res.set('X-Old', 'yes').send('old'));
    site.app.get('/:id', ...earlier, cacheResponse(site.cache, { ttl: '1s', ...options }), handler);
    await site.send('/7');
    handler.mockClear();
    advance(2000);
    const refreshed = new Promise((resolve) => site.cache.once('refresh', resolve));
    return { ...site, handler, advance, refreshed };
  }

  it('are sent at once, while one run of the handler replaces them', async () => {
    const { handler, send, refreshed } = await expired(REVALIDATE);
    const gate = deferred();
    handler.mockImplementation((_req, res) => gate.promise.then(() => res.json('new')));
    for (const { text, headers } of await Promise.all(times(4, () => send('/7')))) {
      expect(text).toBe('old');
      expect(headers).toMatchObject({ 'cache-status': 'tierkeep; hit; ttl=-1', age: '2' });
    }
    gate.resolve();
    await refreshed;
    const fresh = await send('/7');
    expect(fresh).toMatchObject({ cache: 'HIT', text: '"new"', headers: { age: '0' } });
    expect(fresh.headers['content-type']).toContain('json');
    expect(fresh.headers['x-old']).toBeUndefined();
    expect(handler).toHaveBeenCalledOnce();
  });

  it('are refreshed by a copy of the request, which passes earlier middleware too', async () => {
    const context = new AsyncLocalStorage();
    const logged = [];
    const { handler, send, refreshed } = await expired(REVALIDATE, (req, res, next) => {
      res.locals.user = 'ada';
      res.on('finish', () => logged.push(res.statusCode));
      context.run(req.get('trace'), next);
    });
    handler.mockImplementation((req, res) => {
      res.json([req.params.id, req.ip, res.locals.user, context.getStore(), res.headersSent]);
    });
    expect((await send('/7', { trace: 't1', 'if-none-match': '*' })).status).toBe(304);
    await refreshed;
    await until(() => logged.length === 3);
    expect(logged).toEqual([200, 304, 200]);
    expect(JSON.parse((await send('/7')).text)).toEqual(['7', '127.0.0.1', 'ada', 't1', false]);
  });

  it('are refreshed ahead of expiry by refreshThreshold', async () => {
    const { handler, send, refreshed } = await expired({ ttl: '3s', refreshThreshold: '2s' });
    handler.mockImplementation((_req, res) => res.send('new'));
    expect(await send('/7')).toMatchObject({ cache: 'HIT', text: 'old' });
    await refreshed;
    expect(await send('/7')).toMatchObject({ cache: 'HIT', text: 'new' });
  });

  it.each([
    ['answers 500', (res) => res.sendStatus(500)],
    ['sets a cookie', (res) => res.cookie('id', '1').send('personal')],
    ['fails halfway', (res, next) => res.write('half', () => next(new Error('down')))],
  ])('outlive a refresh that %s, and so does the connection', async (_, act) => {
    const { handler, port, refreshed } = await expired(REVALIDATE);
    handler.mockImplementation((_req, res, next) => void act(res, next));
    const agent = new Agent({ keepAlive: true });
    onTestFinished(() => agent.destroy());
    const ask = () => new Promise((done) => get(`http://127.0.0.1:${port}/7`, { agent }, done));
    await text(await ask());
    await refreshed;
    const again = await ask();
    expect([await text(again), again.req.reusedSocket]).toEqual(['old', true]);
  });

  it.each([
    ['is gone', (res) => res.sendStatus(404)],
    ['has turned private', (res) => res.set('Cache-Control', 'private').send('mine')],
  ])('are dropped when a refresh finds that the resource %s', async (_, act) => {
    const { handler, send, refreshed } = await expired({ ...REVALIDATE, ...IF_ERROR });
    handler.mockImplementation((_req, res) => void act(res));
    await send('/7');
    await refreshed;
    handler.mockImplementation((_req, res) => res.sendStatus(500));
    expect((await send('/7')).status).toBe(500);
  });

  it('close a refresh that turns out to be an event stream', async () => {
    const { handler, send } = await expired(REVALIDATE);
    const closed = vi.fn();
    handler.mockImplementation((_req, res) => {
      res.on('close', closed).type('text/event-stream').write(':\n\n');
    });
    await send('/7');
    await vi.waitFor(() => expect(closed).toHaveBeenCalledOnce());
  });

  it.each([
    ['a 5xx', (res) => res.status(502).set('Retry-After', '1').json('down'), 502],
    ['writeHead', (res) => res.writeHead(503, 'Busy', { 'Retry-After': 1 }).end('down'), 503],
    ['a streamed 5xx', (res) => res.status(500).write('do', () => res.end('wn')), 500],
    ['a thrown error', () => JSON.parse('{'), 500],
    ['next(error)', (_res, next) => setImmediate(next, new Error('down')), 500],
  ])('take the place of %s, for waiters too', async (_, act, status) => {
    const gate = deferred();
    const { cache, handler, send } = await expired(IF_ERROR);
    handler.mockImplementation((_req, res, next) => {
      gate.promise.then(() => act(res, next)).catch(next);
    });
    const first = send('/7');
    await until(() => handler.mock.calls.length === 1);
    const waiter = send('/7');
    await joined(cache, 1);
    gate.resolve();
    for (const answer of [await first, await waiter]) {
      expect(answer).toMatchObject({ status: 200, cache: 'STALE', text: 'old' });
      expect(answer.headers['content-type']).toContain('html');
      expect(answer.headers).not.toHaveProperty('retry-after');
      expect(answer.headers).not.toHaveProperty('content-security-policy');
    }
    const expected = `tierkeep; fwd=stale; fwd-status=${status}; ttl=-1`;
    expect((await first).headers['cache-status']).toBe(expected);
    expect(handler).toHaveBeenCalledOnce();
  });

  it('do not hide a 4xx or a success, nor a 5xx once the window has passed', async () => {
    const { handler, send, advance } = await expired(IF_ERROR);
    handler.mockImplementationOnce((_req, res) => res.sendStatus(404));
    expect((await send('/7')).status).toBe(404);
    handler.mockImplementationOnce((_req, res) => res.send('new'));
    expect(await send('/7')).toMatchObject({ cache: 'MISS', text: 'new' });
    advance(2000);
    handler.mockImplementationOnce((_req, res) => {
      advance(60_000);
      res.status(500).send('down');
    });
    expect(await send('/7')).toMatchObject({ status: 500, text: 'down' });
  });

  it('are never served once invalidated', async () => {
    const { cache, handler, send } = await expired({ ...IF_ERROR, tags: ['t'] });
    handler.mockImplementation(async (_req, res) => {
      await cache.invalidateTags(['t']);
      res.sendStatus(500);
    });
    expect((await send('/7')).status).toBe(500);
  });

  it('go to waiters after softTimeout, while the first waits for its handler', async () => {
    const { handler, send } = await expired({ ...IF_ERROR, softTimeout: 10 });
    const gate = deferred();
    handler.mockImplementation((_req, res) => gate.promise.then(() => res.send('new')));
    const first = send('/7');
    await until(() => handler.mock.calls.length === 1);
    expect(await send('/7')).toMatchObject({ cache: 'STALE', text: 'old' });
    gate.resolve();
    expect((await first).text).toBe('new');
  });

  it.each([IF_ERROR, REVALIDATE])(
    'are of the variant that was asked for, with %j',
    async (mode) => {
      const advance = stopClock();
      const { app, cache, send } = await serve(express);
      let version = 1;
      app.get('/', cacheResponse(cache, { ttl: '1s', ...mode }), (req, res) => {
        if (version === 0) res.sendStatus(500);
        else res.vary('Lang').send(`${req.get('lang')} ${version}`);
      });
      await send('/', { lang: 'en' });
      await send('/', { lang: 'fr' });
      advance(2000);
      version = 0;
      expect(await send('/', { lang: 'fr' })).toMatchObject({ cache: 'STALE', text: 'fr 1' });
      expect((await send('/', { lang: 'de' })).status).toBe(500);
      advance(31_000);
      version = 2;
      for (const lang of ['fr', 'en', 'de']) {
        await until(async () => (await send('/', { lang })).text === `${lang} 2`);
      }
    },
  );
});
