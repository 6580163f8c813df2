import { once } from 'node:events';
import { connect } from 'node:http2';
import { text } from 'node:stream/consumers';
import { Controller, Get, Injectable, Module, UseInterceptors } from '@nestjs/common';
import { APP_GUARD, NestFactory } from '@nestjs/core';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import pg from 'pg';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import {
  CACHE_MANAGER,
  CacheInterceptor,
  CacheKey,
  CacheModule,
  CachePolicy,
  isRefreshRequest,
  RateLimitGuard,
  RateLimitModule,
} from '../../../src/integrations/nestjs/index.js';
import { deferred, until } from '../../support/async.js';
import { startPostgres } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { stopClock } from '../express/harness.js';
import { boot, bootContext, handlerOf, PLATFORMS } from './application.js';
import { bootRoute } from './route.js';

/** Under either, an entry is due for a refresh after 70 seconds. */
const REFRESHING = [
  { ttl: '1m', staleWhileRevalidate: '1h' },
  { ttl: '2m', refreshThreshold: '1m' },
];
const [STALE] = REFRESHING;

const nextRefresh = (cache) => new Promise((resolve) => cache.once('refresh', resolve));

function routesFor(handler) {
  let runs = 0;
  @Controller()
  @UseInterceptors(CacheInterceptor)
  class Routes {
    @Get('r') route() {
      return handler(++runs);
    }
  }
  return Routes;
}

describe.each(PLATFORMS)('on %s', (platform) => {
  it.each(REFRESHING)('refreshes by a live request of its own, with %j', async (options) => {
    const advance = stopClock();
    const handler = (run, req) => {
      const isLive = !(req.raw ?? req).destroyed && !req.socket.destroyed;
      return [run, isLive, isRefreshRequest(req), req.ip, req.headers['x-name']].join();
    };
    const { look, cache } = await bootRoute(platform, handler, { options });
    await look('/r');
    advance(70_000);
    const refreshed = nextRefresh(cache);
    expect(await look('/r', { 'x-name': 'ann' })).toBe('HIT 1,true,false,127.0.0.1,');
    await refreshed;
    expect(await look('/r')).toBe('HIT 2,true,true,127.0.0.1,ann');
  });

  it('spends no permit on a refresh', async () => {
    const { look, app } = await boot(platform, {
      imports: [CacheModule.register(STALE), RateLimitModule.register({ limit: 3, window: '1h' })],
      controllers: [routesFor((run) => run)],
      providers: [{ provide: APP_GUARD, useClass: RateLimitGuard }],
    });
    const cache = app.get(CACHE_MANAGER);
    await look('/r');
    await cache.expire('/r');
    const refreshed = nextRefresh(cache);
    await look('/r');
    await refreshed;
    expect([await look('/r'), await look('/r')]).toEqual(['HIT 2', 'none 429']);
  });

  it('answers with the stale result at softTimeout, and lets a whole request load', async () => {
    const gate = deferred<void>();
    const handler = (run, req) =>
      run === 1 ? run : gate.promise.then(() => `${run} ${isRefreshRequest(req)}`);
    const options = { ttl: '1m', staleIfError: '1h', softTimeout: 1 };
    const { look, cache } = await bootRoute(platform, handler, { options });
    await look('/r');
    await cache.expire('/r');
    expect(await look('/r')).toBe('HIT 1');
    gate.resolve();
    await until(() => cache.has('/r'));
    expect(await look('/r')).toBe('HIT 2 true');
  });

  it('answers with the stale result at a timeout', async () => {
    const handler = (run) => (run === 1 ? run : deferred().promise);
    const { look, cache } = await bootRoute(platform, handler, {
      options: { ttl: '1m' },
      decorators: [CachePolicy({ staleIfError: '1h', timeout: 500 })],
    });
    await look('/r');
    await until(() => cache.has('/r'));
    await cache.expire('/r');
    expect(await look('/r')).toBe('HIT 1');
  });
});

describeWith('postgres', "a refresh under a tenant's pooled connection", () => {
  let server;
  let pool: pg.Pool;
  beforeAll(async () => {
    server = await startPostgres();
    pool = new pg.Pool({ connectionString: server.url, max: 1 });
    for (const tenant of ['a', 'b']) {
      await pool.query(`CREATE SCHEMA ${tenant};
        CREATE TABLE ${tenant}.notes AS SELECT 'of ${tenant}' AS note`);
    }
  });
  afterAll(async () => {
    await pool.end();
    await server.stop();
  });

  async function takeConnection(req, res, next) {
    req.db = await pool.connect();
    res.once('finish', () => req.db.release());
    await req.db.query(`SET search_path TO ${req.url.endsWith('a') ? 'a' : 'b'}`);
    next();
  }

  it.each(PLATFORMS)("stores that tenant's rows, on %s", async (platform) => {
    const gate = deferred<void>();
    const handler = async (run, req) => {
      if (run === 2) await gate.promise;
      const { rows } = await (req.raw ?? req).db.query('SELECT note FROM notes');
      return `${run} ${rows[0].note}`;
    };
    const setup = { options: STALE, middleware: [takeConnection] };
    const { look, cache, runs } = await bootRoute(platform, handler, setup);
    await look('/r?a');
    await cache.expire('/r?a');
    const refreshed = nextRefresh(cache);
    expect(await look('/r?a')).toBe('HIT 1 of a');
    await until(() => runs() === 2);
    // The refresh holds the only connection, so the other tenant has to wait for it.
    const other = look('/r?b');
    await until(() => pool.waitingCount === 1);
    gate.resolve();
    await refreshed;
    expect([await other, await look('/r?a')]).toEqual(['MISS 3 of b', 'HIT 2 of a']);
    await until(() => pool.idleCount === 1);
  });
});

describe('where no request can be sent', () => {
  async function bootFastify(adapterOptions, options, handler) {
    @Module({ imports: [CacheModule.register(options)], controllers: [routesFor(handler)] })
    class Root {}
    const app = await NestFactory.create(Root, new FastifyAdapter(adapterOptions), {
      logger: false,
    });
    await app.listen(0, '127.0.0.1');
    onTestFinished(() => app.close());
    return app;
  }

  const TRANSPORTS = {
    async 'HTTP/2'(options, handler) {
      const app = await bootFastify({ http2: true }, options, handler);
      const session = connect(await app.getUrl());
      onTestFinished(() => session.destroy());
      return async () => {
        const stream = session.request({ ':path': '/r' });
        await once(stream, 'response');
        return text(stream);
      };
    },
    async "Fastify's inject"(options, handler) {
      const app = await bootFastify({}, options, handler);
      return async () => (await app.inject({ url: '/r' })).body;
    },
    async 'a message'(options, handler) {
      let runs = 0;
      @Injectable()
      class Messages {
        @UseInterceptors(CacheInterceptor) @CacheKey('own') handle() {
          return handler(++runs);
        }
      }
      const imports = [CacheModule.register(options)];
      return handlerOf(await bootContext({ imports, providers: [Messages] }), Messages, 'handle');
    },
  };

  describe.each(Object.keys(TRANSPORTS))('as for %s', (name) => {
    it.each(REFRESHING)('one caller runs the handler for the rest, with %j', async (options) => {
      const advance = stopClock();
      const [gate, started] = [deferred<void>(), deferred<void>()];
      const ask = await TRANSPORTS[name](options, async (run) => {
        if (run === 1) return 'old';
        started.resolve();
        await gate.promise;
        return `new ${run}`;
      });
      expect([await ask(), await ask()]).toEqual(['old', 'old']);
      advance(70_000);
      const first = ask();
      await started.promise;
      expect(await ask()).toBe('old');
      gate.resolve();
      expect(await first).toBe('new 2');
      await until(async () => (await ask()) === 'new 2');
    });

    it('answers with the stale result if the handler fails', async () => {
      const advance = stopClock();
      const handler = async (run) => (run === 1 ? 'old' : Promise.reject(new Error('down')));
      const ask = await TRANSPORTS[name](STALE, handler);
      expect([await ask(), await ask()]).toEqual(['old', 'old']);
      advance(70_000);
      expect([await ask(), await ask()]).toEqual(['old', 'old']);
    });
  });
});
