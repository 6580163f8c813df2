import { createKeyv } from '@keyv/redis';
import * as stock from '@nestjs/cache-manager';
import { map } from 'rxjs';
import { describe, expect, it, onTestFinished } from 'vitest';
import { CacheInterceptor, CachePolicy } from '../../../src/integrations/nestjs/index.js';
import { deferred, until } from '../../support/async.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { clientOf, stopChecks } from '../express/harness.js';
import { PLATFORMS } from './application.js';
import { bootRoute } from './route.js';

const outside = (change) => [
  {
    intercept: (context, next) =>
      next.handle().pipe(map((result) => change(result, context.getArgByIndex(0)))),
  },
  CacheInterceptor,
];

describe.each(PLATFORMS)('on %s', (platform) => {
  class Page {
    viewers = [];
  }

  it.each([
    ['plain data', () => ({ viewers: [] })],
    ['an instance', () => new Page()],
  ])("keeps an outer interceptor's change to %s from other requests", async (_, handler) => {
    const interceptors = outside((page, req) => {
      page.viewers.push(req.headers.user);
      return page;
    });
    const { look } = await bootRoute(platform, handler, { interceptors });
    for (const [user, verdict] of Object.entries({ ada: 'MISS', bob: 'HIT', eve: 'HIT' })) {
      expect(await look('/r', { user })).toBe(`${verdict} {"viewers":["${user}"]}`);
    }
  });

  it('keeps the private fields of a result in memory', async () => {
    class Priced {
      #cents = 250;
      get price() {
        return this.#cents / 100;
      }
    }
    class Book extends Priced {}
    const interceptors = outside((book) => book.price);
    const { look } = await bootRoute(platform, () => new Book(), { interceptors });
    expect([await look('/r'), await look('/r')]).toEqual(['MISS 2.5', 'HIT 2.5']);
  });

  it('bypasses the cache for a request with a body', async () => {
    const { url, look } = await bootRoute(platform, (_run, req) => req.body?.name ?? 'all');
    const body = '{"name":"ada"}';
    const headers = { 'content-type': 'application/json', 'content-length': body.length };
    const { cache } = await clientOf(Number(new URL(url).port)).send('/r', headers, 'GET', body);
    expect([cache, await look('/r')]).toEqual([undefined, 'MISS all']);
  });

  it('keeps an entry for each X-Forwarded-Host', async () => {
    const handler = (_run, req) => req.headers['x-forwarded-host'] ?? 'own';
    const { look } = await bootRoute(platform, handler);
    await look('/r', { 'x-forwarded-host': 'other' });
    expect(await look('/r')).toBe('MISS own');
  });

  it.each(['RATE_LIMITED', 'INVALID_OPTION'])(
    "keeps a handler's own %s from the waiters",
    async (code) => {
      const gate = deferred();
      const { look, cache, runs } = await bootRoute(platform, (run) =>
        run === 1 ? gate.promise : 'ok',
      );
      const first = look('/r');
      await until(() => runs() === 1);
      const second = look('/r');
      await until(() => cache.stats().coalesced === 1);
      gate.reject(Object.assign(new Error('for the first user'), { code }));
      expect([await first, await second]).toEqual(['MISS 500', 'MISS ok']);
    },
  );

  it('gives up a handler that does not answer, once its client has gone', async () => {
    const check = stopChecks();
    const hung = deferred();
    const { look, send, cache } = await bootRoute(platform, (run, req) =>
      run > 1 ? 'ok' : new Promise(() => hung.resolve(req.socket)),
    );
    const first = send('get', '/r');
    first.end(() => {});
    const socket = await hung.promise;
    check();
    const second = look('/r');
    await until(() => cache.stats().coalesced === 1);
    first.abort();
    await until(() => socket.destroyed);
    check();
    expect([await second, await look('/r'), await look('/r')]).toEqual([
      'MISS ok',
      'MISS ok',
      'HIT ok',
    ]);
  });

  it('gives up a refresh that does not answer', async () => {
    const check = stopChecks();
    const handler = (run) => (run === 2 ? deferred().promise : run);
    const decorators = [CachePolicy({ staleWhileRevalidate: '1h' })];
    const { look, cache, runs } = await bootRoute(platform, handler, {
      decorators,
      options: { ttl: '1h' },
    });
    await look('/r');
    await cache.expire('/r');
    expect(await look('/r')).toBe('HIT 1');
    await until(() => runs() === 2);
    check();
    await until(async () => (await look('/r')) === 'HIT 3');
  });
});

describeWith('redis-server', "Nest's interceptor and ours on one Redis", () => {
  it("never send each other's entries, and a delete drops either", async () => {
    const server = await startRedis();
    onTestFinished(() => server.stop());
    const start = (name, interceptor, options?) =>
      bootRoute('express', (run) => `${name} ${run}`, {
        interceptors: [interceptor],
        options: { stores: createKeyv(server.url), ...options },
      });
    const before = await start('before', stock.CacheInterceptor, { stockInterceptor: true });
    const after = await start('after', CacheInterceptor);

    expect([await after.look('/r'), await before.look('/r')]).toEqual([
      'MISS after 1',
      'MISS before 1',
    ]);
    await until(async () => (await after.cache.get('/r')) === 'before 1');
    expect(await before.look('/r')).toBe('HIT before 1');
    expect([await after.look('/r'), await after.look('/r')]).toEqual([
      'MISS after 2',
      'HIT after 2',
    ]);
    await before.cache.del('/r');
    expect(await after.look('/r')).toBe('MISS after 3');
  });
});
