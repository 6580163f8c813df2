import { describe, expect, it, vi } from 'vitest';
import { cacheResponse } from '../../../src/integrations/express/index.js';
import { deferred, until } from '../../support/async.js';
import { joined, serve, times, VERSIONS } from './harness.js';

describe.each(VERSIONS)('who gets which response on %s', (_, express) => {
  it('keeps schemes, hosts, mount points, paths and queries apart', async () => {
    const { app, cache, send } = await serve(express);
    let runs = 0;
    const router = express.Router().use(cacheResponse(cache), (_req, res) => res.json(runs++));
    app.set('trust proxy', true).use('/a', router).use('/b', router).use(router);
    const requests = [
      ['/a/x', { host: 'one' }],
      ['/b/x', { host: 'one' }],
      ['/a/x', { host: 'two' }],
      ['/a/x', { host: 'one:81' }],
      ['/x', { host: 'one/a' }],
      ['/a/x?q=1', { host: 'one' }],
      ['/a/x?q=2', { host: 'one' }],
      ['/a/x', { host: 'one', 'x-forwarded-host': 'three' }],
      ['/a/x', { host: 'one', 'x-forwarded-proto': 'https' }],
    ];
    for (const verdict of ['MISS', 'HIT']) {
      for (const [index, [path, headers]] of requests.entries()) {
        expect(await send(path, headers)).toMatchObject({ cache: verdict, text: `${index}` });
      }
    }
  });

  it('hashes long URLs, and still tells them apart', async () => {
    const { app, cache, send } = await serve(express, { maxKeyLength: 200 });
    app.get('/', cacheResponse(cache), (req, res) => res.send(req.query.end));
    const url = (end) => `/?pad=${'x'.repeat(8000)}&end=${end}`;
    await Promise.all([send(url('a')), send(url('b'))]);
    expect(await send(url('a'))).toMatchObject({ cache: 'HIT', text: 'a' });
    expect(await send(url('b'))).toMatchObject({ cache: 'HIT', text: 'b' });
  });

  it.each(['authorization', 'cookie'])('neither reads nor fills for %s', async (name) => {
    const { app, cache, send } = await serve(express);
    app.get('/', cacheResponse(cache), (req, res) => res.send(req.get(name) ?? 'nobody'));
    for (const verdict of ['MISS', 'HIT']) {
      expect(await send('/', { [name]: 'ada' })).toMatchObject({ cache: 'BYPASS', text: 'ada' });
      expect(await send('/')).toMatchObject({ cache: verdict, text: 'nobody' });
    }
  });

  it('caches requests with credentials by their key, or on a public route', async () => {
    const { app, cache, send } = await serve(express);
    const key = (req, url) => req.get('authorization') && `${req.get('authorization')}:${url}`;
    const handler = (req, res) => res.send(req.get('authorization'));
    app.get('/me', cacheResponse(cache, { key }), handler);
    app.get('/news', cacheResponse(cache, { public: true }), (_req, res) => res.send('news'));
    for (const verdict of ['MISS', 'HIT']) {
      for (const text of ['ada', 'bob']) {
        expect(await send('/me', { authorization: text })).toMatchObject({ cache: verdict, text });
      }
      expect((await send('/me')).cache).toBe('BYPASS');
      expect((await send('/news', { cookie: `a=${verdict}` })).cache).toBe(verdict);
    }
  });

  it('bypasses other methods, and a GET with a body', async () => {
    const { app, cache, send } = await serve(express);
    app.use(cacheResponse(cache), (req, res) => res.send(req.method));
    await send('/');
    expect(await send('/', {}, 'POST')).toMatchObject({
      text: 'POST',
      headers: { 'cache-status': 'tierkeep; fwd=method' },
    });
    expect((await send('/', { 'content-length': 2 }, 'GET', '{}')).cache).toBe('BYPASS');
  });

  it.each([
    ['Set-Cookie', 'id=1', 'set-cookie'],
    ['Cache-Control', 'max-age=5, Private', 'private'],
    ['Cache-Control', 'no-store', 'no-store'],
    ['Cache-Control', 'no-cache', 'no-cache'],
    ['Vary', 'Accept, *', 'vary'],
    ['Content-Type', 'text/event-stream', 'stream'],
    ['Trailer', 'X-Sum', 'trailers'],
  ])(
    'releases waiters at the headers, and stores nothing, for %s: %s',
    async (name, value, why) => {
      const { app, cache, open, send } = await serve(express);
      const responses = [];
      app.get('/', cacheResponse(cache, { public: true }), (req, res) => {
        res.set(name, value);
        if (responses.push(res) > 1) res.write(req.get('who'), () => res.end());
      });
      const first = open('/', { who: 'first' });
      await until(() => responses.length === 1);
      const waiters = times(3, (who) => send('/', { who }));
      await joined(cache, 3);
      responses[0].write('first');
      expect((await first).headers['cache-status']).toBe(`tierkeep; fwd=uri-miss; detail=${why}`);
      expect((await Promise.all(waiters)).map(({ text }) => text)).toEqual(['0', '1', '2']);
      responses[0].end();
      expect(await send('/', { who: 'last' })).toMatchObject({ cache: 'MISS', text: 'last' });
      expect(cache.stats().sets).toBe(0);
    },
  );

  it('sees a cookie that earlier middleware sets as the headers leave', async () => {
    const { app, cache, send } = await serve(express);
    app.use((_req, res, next) => {
      const { writeHead } = res;
      res.writeHead = (...args) => writeHead.apply(res.cookie('session', 'new'), args);
      next();
    });
    app.get('/', cacheResponse(cache), (_req, res) => res.send('token'));
    await send('/');
    expect((await send('/')).cache).toBe('MISS');
  });

  it('gives each waiter its own variant, and runs the handler once for each', async () => {
    const { app, cache, send } = await serve(express);
    const gate = deferred();
    const handler = vi.fn(async (req, res) => {
      await gate.promise;
      res.vary('Accept-Language').send(`in ${req.get('accept-language')}`);
    });
    app.get('/', cacheResponse(cache), handler);
    const languages = ['en', 'fr', '', undefined];
    const ask = (language) =>
      send('/', language === undefined ? {} : { 'accept-language': language });
    const all = times(12, (index) => ask(languages[index % 4]));
    await joined(cache, 11);
    gate.resolve();
    for (const [index, { text }] of (await Promise.all(all)).entries()) {
      expect(text).toBe(`in ${languages[index % 4]}`);
    }
    for (const language of languages) {
      expect(await ask(language)).toMatchObject({ cache: 'HIT', text: `in ${language}` });
    }
    expect(handler).toHaveBeenCalledTimes(4);
  });

  it('follows a Vary that earlier middleware set, even if the handler overwrites it', async () => {
    const { app, cache, send } = await serve(express);
    app.use((_req, res, next) => res.vary('X-Tenant') && next());
    app.get('/', cacheResponse(cache), (req, res) => {
      res.set('Vary', 'Accept').send(req.get('x-tenant'));
    });
    await send('/', { 'x-tenant': 'a' });
    expect(await send('/', { 'x-tenant': 'b' })).toMatchObject({
      text: 'b',
      headers: { 'cache-status': 'tierkeep; fwd=vary-miss' },
    });
  });

  it('stores no credential that a response varies on', async () => {
    const { app, cache, send } = await serve(express);
    const stored = [];
    cache.on('set', (event) => stored.push(event));
    app.get('/', cacheResponse(cache, { public: true }), (_req, res) => {
      res.vary('Authorization').end();
    });
    await send('/', { authorization: 'secret-1' });
    await send('/', { authorization: 'secret-2' });
    expect(new Set(stored.map(({ key }) => key)).size).toBe(2);
    expect(JSON.stringify(stored)).not.toContain('secret');
  });
});
