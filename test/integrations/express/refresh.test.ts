import { AsyncLocalStorage } from 'node:async_hooks';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import cookieSession from 'cookie-session';
import session from 'express-session';
import pg from 'pg';
import supertest from 'supertest';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { createCache } from '../../../src/index.js';
import { cacheResponse, isRefreshRequest } from '../../../src/integrations/express/index.js';
import { deferred, until } from '../../support/async.js';
import { makeCertificates } from '../../support/servers/certificates.js';
import { startPostgres } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { serve, stopClock, times, VERSIONS } from './harness.js';

const STALE = { ttl: '1s', staleWhileRevalidate: '1h' };
const MODES = [
  ['staleWhileRevalidate', STALE],
  ['refreshThreshold', { ttl: '1h', refreshThreshold: 3_599_000 }],
] as const;

const nextRefresh = (cache) => new Promise((resolve) => cache.once('refresh', resolve));

describe.each(VERSIONS)('a refresh on %s', (_, express) => {
  describe.each(MODES)('by %s', (_mode, options) => {
    it('has a request that is still open', async () => {
      const advance = stopClock();
      const { app, cache, send } = await serve(express);
      let runs = 0;
      app.get('/', cacheResponse(cache, options), (req, res) => {
        if (req.destroyed || req.socket.destroyed || res.closed) return;
        res.json(++runs);
      });
      await send('/');
      advance(2000);
      const refreshed = nextRefresh(cache);
      expect((await send('/')).text).toBe('1');
      await refreshed;
      expect(await send('/')).toMatchObject({ cache: 'HIT', text: '2' });
    });

    it.each([
      ['express-session', () => session({ secret: 's', resave: false, saveUninitialized: false })],
      ['cookie-session', () => cookieSession({ secret: 's' })],
    ])('does not share a page that starts to use %s', async (_name, sessions) => {
      const advance = stopClock();
      const { app, cache, send } = await serve(express);
      let hasForm = false;
      app.use(sessions()).get('/', cacheResponse(cache, options), (req, res) => {
        if (hasForm) req.session.csrf ??= randomUUID();
        res.send(req.session.csrf ?? 'plain');
      });
      await send('/');
      hasForm = true;
      advance(2000);
      const refreshed = nextRefresh(cache);
      await send('/');
      await refreshed;
      expect((await send('/')).text).toBe('plain');
      advance(7_200_000);
      const visitors = [await send('/'), await send('/')];
      expect(visitors[0].text).not.toBe(visitors[1].text);
      for (const { headers } of visitors) expect(headers['set-cookie']).toBeDefined();
    });
  });

  it('looks to the application like the request that caused it, and ends', async () => {
    const advance = stopClock();
    const { app, cache, send } = await serve(express);
    const seen = [];
    const events = [];
    app.use((req, res, next) => {
      const { ip, protocol, hostname, originalUrl, rawHeaders, socket } = req;
      const facts = [ip, protocol, hostname, originalUrl, rawHeaders, socket.localPort];
      seen.push({ facts, isRefresh: isRefreshRequest(req) });
      if (isRefreshRequest(req)) {
        for (const name of ['finish', 'close']) res.on(name, () => events.push(name));
        socket.on('close', () => events.push('socket'));
      }
      req.headers['x-name'] += '!';
      req.setTimeout(60_000).socket.setNoDelay(true).setKeepAlive(true);
      next();
    });
    const shop = express.Router();
    shop.get('/:id', cacheResponse(cache, STALE), (req, res) => res.send(req.get('x-name')));
    app.use('/shop', shop);
    const ask = () => send('/shop/7?q=%20', { host: 'shop.test', 'X-Name': ['caf\xe9', 'b'] });
    const first = await ask();
    advance(2000);
    await ask();
    await until(() => events.length === 3);
    expect(events).toEqual(['finish', 'close', 'socket']);
    expect(seen.map(({ isRefresh }) => isRefresh)).toEqual([false, false, true]);
    expect(seen[2].facts).toEqual(seen[1].facts);
    expect(await ask()).toMatchObject({ cache: 'HIT', text: first.text });
  });

  it('starts outside the async context of the request that caused it', async () => {
    const advance = stopClock();
    const { app, cache, send } = await serve(express);
    const transaction = new AsyncLocalStorage();
    let opened = 0;
    app.use((_req, _res, next) => transaction.run(transaction.getStore() ?? ++opened, next));
    app.get('/', cacheResponse(cache, STALE), (_req, res) => res.json(transaction.getStore()));
    await send('/');
    advance(2000);
    const refreshed = nextRefresh(cache);
    await send('/');
    await refreshed;
    expect((await send('/')).text).toBe('3');
  });

  it('is stored for as long as the ttl function says of it', async () => {
    const advance = stopClock();
    const { app, cache, send } = await serve(express);
    const ttl = (_req, res) => `${res.get('x-life')}s`;
    let life = 1;
    app.get('/', cacheResponse(cache, { ...STALE, ttl }), (_req, res) => {
      res.set('X-Life', `${life}`).end();
    });
    await send('/');
    advance(2000);
    life = 50;
    const refreshed = nextRefresh(cache);
    await send('/');
    await refreshed;
    expect((await send('/')).headers['cache-status']).toBe('tierkeep; hit; ttl=50');
  });

  it('is not stored after an invalidation that came while it ran', async () => {
    const advance = stopClock();
    const { app, cache, send } = await serve(express);
    const handler = vi.fn((_req, res) => res.send('current'));
    app.get('/', cacheResponse(cache, { ...STALE, tags: ['t'] }), handler);
    await send('/');
    advance(2000);
    const running = deferred();
    handler.mockImplementationOnce((_req, res) => running.resolve(res));
    await send('/');
    const res = await running.promise;
    await cache.invalidateTags(['t']);
    await once(res.send('outdated'), 'close');
    expect(await send('/')).toMatchObject({ cache: 'MISS', text: 'current' });
  });

  it('passes an outer cacheResponse on its way to the inner one', async () => {
    const advance = stopClock();
    const { app, cache, send } = await serve(express);
    let runs = 0;
    app.use(cacheResponse(cache));
    app.get('/', cacheResponse(cache, STALE), (_req, res) => res.json(++runs));
    await send('/');
    advance(2000);
    await send('/');
    await until(async () => (await send('/')).text === '2');
    expect(runs).toBe(2);
  });

  it('is left to a client if earlier middleware turns the copy away', async () => {
    const advance = stopClock();
    const { app, cache, send } = await serve(express);
    const used = new Set();
    app.use((req, res, next) => {
      if (used.has(req.get('nonce'))) return res.sendStatus(401);
      used.add(req.get('nonce'));
      next();
    });
    let runs = 0;
    app.get('/', cacheResponse(cache, STALE), (_req, res) => res.json(++runs));
    const ask = () => send('/', { nonce: randomUUID() });
    await ask();
    advance(2000);
    const refused = nextRefresh(cache);
    await ask();
    await refused;
    advance(60_000);
    expect(await ask()).toMatchObject({ cache: 'MISS', text: '2' });
    expect(await ask()).toMatchObject({ cache: 'HIT', text: '2' });
  });

  it('lets its handler load under the limit that it holds itself', async () => {
    const advance = stopClock();
    const { app, cache, send } = await serve(express, { concurrency: 1 });
    let runs = 0;
    app.get('/', cacheResponse(cache, STALE), async (_req, res) => {
      res.json(await cache.wrap(`query${++runs}`, () => runs));
    });
    await send('/');
    advance(2000);
    const refreshed = nextRefresh(cache);
    await send('/');
    await refreshed;
    expect(await send('/')).toMatchObject({ cache: 'HIT', text: '2' });
  });

  it('does not hold up a request that has what its earlier middleware waits for', async () => {
    const advance = stopClock();
    const { app, cache, send } = await serve(express);
    const waitsForPool = deferred();
    app.use((req, _res, next) => (isRefreshRequest(req) ? waitsForPool.resolve() : next()));
    let runs = 0;
    const options = { ttl: '3s', refreshThreshold: '2s', maxLoadAge: '1h' };
    app.get('/', cacheResponse(cache, options), (_req, res) => res.json(++runs));
    await send('/');
    advance(2000);
    await send('/');
    await waitsForPool.promise;
    advance(2000);
    expect(await send('/')).toMatchObject({ cache: 'MISS', text: '2' });
    expect(await send('/')).toMatchObject({ cache: 'HIT', text: '2' });
  });

  it('works under supertest, whose server is new for each request', async () => {
    const advance = stopClock();
    const { app, cache } = await serve(express);
    let runs = 0;
    app.get('/', cacheResponse(cache, STALE), (_req, res) => res.json(++runs));
    await supertest(app).get('/').expect('X-Cache', 'MISS');
    await supertest(app).get('/').expect('X-Cache', 'HIT');
    advance(2000);
    const refreshed = nextRefresh(cache);
    await supertest(app).get('/').expect('X-Cache', 'STALE');
    await refreshed;
    await supertest(app).get('/').expect('X-Cache', 'HIT').expect('2');
  });
});

const [[, express]] = VERSIONS;

describeWith('openssl', 'a refresh behind TLS', () => {
  async function site(serverOptions, clientOptions) {
    const { ca, certificate: cert, key } = await makeCertificates();
    const cache = createCache();
    const app = express().get('/', cacheResponse(cache, STALE), (req, res) => {
      const name = req.socket.getPeerCertificate().subject?.CN ?? null;
      res.json([req.protocol, req.ip, name, isRefreshRequest(req), Date.now()]);
    });
    const server = https.createServer({ ca, cert, key, ...serverOptions }, app);
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());
    const target = { host: '127.0.0.1', port: server.address().port, ca, agent: false };
    const ask = async () => {
      const request = https.get({ ...target, ...clientOptions({ cert, key }) });
      return JSON.parse(await text((await once(request, 'response'))[0]));
    };
    return { cache, ask, advance: stopClock() };
  }

  it('is still https', async () => {
    const { cache, ask, advance } = await site({}, () => ({}));
    await ask();
    advance(2000);
    const refreshed = nextRefresh(cache);
    await ask();
    await refreshed;
    expect(await ask()).toEqual(['https', '127.0.0.1', null, true, Date.now()]);
  });

  it('is done by the client itself if it has shown a certificate', async () => {
    const { ask, advance } = await site({ requestCert: true }, (identity) => identity);
    await ask();
    advance(2000);
    expect(await ask()).toEqual(['https', '127.0.0.1', 'localhost', false, Date.now()]);
  });
});

describeWith('postgres', 'a refresh behind middleware that lends a Postgres connection', () => {
  const TENANTS = times(4, (index) => `t${index}`);
  let postgres;
  let pool;

  beforeAll(async () => {
    postgres = await startPostgres();
    pool = new pg.Pool({ connectionString: postgres.url, max: 1 });
    for (const name of TENANTS) {
      await pool.query(
        `create schema ${name}; create table ${name}.t as select '${name}' as owner`,
      );
    }
  }, 120_000);
  afterAll(async () => {
    await pool.end();
    await postgres.stop();
  });

  it.each(MODES)("reads its own tenant's rows, with %s", async (_, options) => {
    const advance = stopClock();
    const { app, cache, send } = await serve(express);
    app.use('/:tenant', async (req, res, next) => {
      const client = await pool.connect();
      res.on('finish', () => client.release());
      await client.query(`set search_path to ${client.escapeIdentifier(req.params.tenant)}`);
      res.locals.db = client;
      next();
    });
    let round = 0;
    app.get('/:tenant', cacheResponse(cache, options), async (_req, res) => {
      await res.locals.db.query('select pg_sleep(0.01)');
      res.send(`${(await res.locals.db.query('select owner from t')).rows[0].owner} ${round}`);
    });
    const askAll = () => Promise.all(TENANTS.map(async (name) => (await send(`/${name}`)).text));
    let refreshes = 0;
    cache.on('refresh', () => refreshes++);
    await askAll();
    advance(2000);
    round = 1;
    expect(await askAll()).toEqual(TENANTS.map((name) => `${name} 0`));
    await until(() => refreshes === TENANTS.length);
    expect(await askAll()).toEqual(TENANTS.map((name) => `${name} 1`));
    await until(() => pool.idleCount === 1);
  });
});
