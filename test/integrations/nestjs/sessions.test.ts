import { randomUUID } from 'node:crypto';
import compression from 'compression';
import cookieSession from 'cookie-session';
import expressSession from 'express-session';
import { tap } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { CacheInterceptor, CachePolicy } from '../../../src/integrations/nestjs/index.js';
import { deferred, until } from '../../support/async.js';
import { PLATFORMS } from './application.js';
import { bootRoute } from './route.js';

const SESSIONS = [
  [
    'express-session',
    () => expressSession({ secret: 's', resave: false, saveUninitialized: false }),
  ],
  ['cookie-session', () => cookieSession({ keys: ['s'] })],
] as const;

function cartOf(req) {
  const { session } = req.raw ?? req;
  session.cart ??= randomUUID();
  return session.cart;
}

function expectOwnCarts(answers) {
  expect(new Set(answers.map(({ text }) => text)).size).toBe(answers.length);
  for (const { headers } of answers) expect(headers).toHaveProperty('set-cookie');
}

describe.each(PLATFORMS)('on %s', (platform) => {
  describe.each(SESSIONS)('with %s', (_, session) => {
    it('gives each visitor a cart of their own, also those who wait for one load', async () => {
      const gate = deferred<void>();
      const handler = (_run, req) => gate.promise.then(() => cartOf(req));
      const { get, cache } = await bootRoute(platform, handler, { middleware: [session()] });
      const together = [get('/r'), get('/r'), get('/r')];
      await until(() => cache.stats().coalesced === 2);
      gate.resolve();
      expectOwnCarts([...(await Promise.all(together)), await get('/r'), await get('/r')]);
    });

    it('does not store a result whose client left before the cookie was set', async () => {
      const [gate, gone] = [deferred<void>(), deferred()];
      const handler = (_run, req) => {
        req.socket.once('close', gone.resolve);
        return gate.promise.then(() => cartOf(req));
      };
      const app = await bootRoute(platform, handler, { middleware: [session()] });
      const first = app.send('get', '/r');
      first.end(() => {});
      await until(() => app.runs() === 1);
      const second = app.get('/r');
      await until(() => app.cache.stats().coalesced === 1);
      first.abort();
      await gone.promise;
      gate.resolve();
      expectOwnCarts([await second, await app.get('/r')]);
      expect(app.runs()).toBe(3);
    });

    it('stops sharing a page once its refresh writes to the session', async () => {
      const handler = (run, req) => (run === 1 ? 'plain' : cartOf(req));
      const { get, look, cache } = await bootRoute(platform, handler, {
        middleware: [session()],
        options: { ttl: '1m', staleWhileRevalidate: '1m' },
      });
      expect([await look('/r'), await look('/r')]).toEqual(['MISS plain', 'HIT plain']);
      await cache.expire('/r');
      const refreshed = deferred();
      cache.once('refresh', refreshed.resolve);
      expect(await look('/r')).toBe('HIT plain');
      await refreshed.promise;
      expectOwnCarts([await get('/r'), await get('/r')]);
    });
  });

  const settingLate = (name, value) => [
    {
      intercept: (context, next) =>
        next.handle().pipe(tap(() => context.getArgByIndex(1).header(name, value))),
    },
    CacheInterceptor,
  ];

  it.each([
    ['Set-Cookie', 'id=1', 'MISS 2', 'MISS 3'],
    ['Cache-Control', 'private', 'MISS 2', 'MISS 3'],
    ['Vary', 'X-Theme', 'HIT 1', 'MISS 2'],
  ])('heeds a %s that an outer interceptor sets', async (name, value, same, other) => {
    const interceptors = settingLate(name, value);
    const { look } = await bootRoute(platform, undefined, { interceptors });
    await look('/r');
    expect([await look('/r'), await look('/r', { 'x-theme': 'dark' })]).toEqual([same, other]);
  });

  it('keeps one result for all encodings', async () => {
    const middleware = [compression({ threshold: 0 })];
    const { look } = await bootRoute(platform, (run) => ({ run }), { middleware });
    await look('/r', { 'accept-encoding': 'gzip' });
    expect(await look('/r', { 'accept-encoding': 'identity' })).toBe('HIT {"run":1}');
  });

  it("still heeds the cache's own shouldCache", async () => {
    const { look } = await bootRoute(platform, undefined, {
      options: { shouldCache: () => false },
      decorators: [CachePolicy({ public: true })],
    });
    expect([await look('/r'), await look('/r')]).toEqual(['MISS 1', 'MISS 2']);
  });
});
