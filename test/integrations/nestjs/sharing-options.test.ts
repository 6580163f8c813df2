import { Controller, Get, UseInterceptors } from '@nestjs/common';
import { APP_INTERCEPTOR } from '@nestjs/core';
import { createInstance } from 'i18next';
import { handle, LanguageDetector } from 'i18next-http-middleware';
import request from 'supertest';
import { describe, expect, it } from 'vitest';
import {
  CacheInterceptor,
  CacheModule,
  CachePolicy,
  CacheTTL,
  CREDENTIAL_HEADERS,
} from '../../../src/integrations/nestjs/index.js';
import { boot, PLATFORMS } from './application.js';
import { bootRoute } from './route.js';

describe.each(PLATFORMS)('on %s', (platform) => {
  it('takes X-API-Key for a credential', async () => {
    const { look } = await bootRoute(platform);
    const key = { 'x-api-key': 'a' };
    expect([await look('/r', key), await look('/r'), await look('/r', key)]).toEqual([
      'none 1',
      'MISS 2',
      'none 3',
    ]);
  });

  describe.each([
    ['a route', (rules) => ({ decorators: [CachePolicy(rules)] })],
    ['the module', (rules) => ({ options: rules, decorators: [CachePolicy({ tags: ['a'] })] })],
  ])('as an option of %s', (_, setupWith) => {
    const start = (rules) => bootRoute(platform, undefined, setupWith(rules));

    it('credentialHeaders names more credentials', async () => {
      const { look } = await start({ credentialHeaders: [...CREDENTIAL_HEADERS, 'X-Member'] });
      await look('/r');
      expect(await look('/r', { 'x-member': 'a' })).toBe('none 2');
    });

    it('ignoreQuery and sortQuery shape the key, and leave the guard on', async () => {
      const { look, cache } = await start({ ignoreQuery: ['utm_*'], sortQuery: true });
      expect([
        await look('/r?b=2&utm_source=x&a=1'),
        await look('/r?a=1&b=2'),
        await look('/r?a=2&b=2'),
        await look('/r?a=1&b=2&utm_source=x', { authorization: 'a' }),
      ]).toEqual(['MISS 1', 'HIT 1', 'MISS 2', 'none 3']);
      expect(await cache.has('/r?a=1&b=2')).toBe(true);
    });

    it('ignoreCookies lets only those cookies share', async () => {
      const { look } = await start({ ignoreCookies: ['_ga*'] });
      expect([
        await look('/r', { cookie: '_ga=1' }),
        await look('/r', { cookie: '_ga=2; _gat=1' }),
        await look('/r', { cookie: '_ga=1; sid=a' }),
      ]).toEqual(['MISS 1', 'HIT 1', 'none 2']);
    });

    it('vary keeps an entry for each value, and says so in the response', async () => {
      const { look, get } = await start({ vary: ['X-Tenant'] });
      const lines = [];
      for (const tenant of 'abab') lines.push(await look('/r', { 'x-tenant': tenant }));
      expect(lines).toEqual(['MISS 1', 'MISS 2', 'HIT 1', 'HIT 2']);
      expect((await get('/r', { 'x-tenant': 'a' })).headers.vary).toBe('x-tenant');
    });
  });

  it('keeps an entry for each language that i18next chooses', async () => {
    const i18next = createInstance().use(LanguageDetector);
    const resources = { de: { translation: { hi: 'Hallo' } }, en: { translation: { hi: 'Hi' } } };
    await i18next.init({ resources, fallbackLng: 'en', supportedLngs: ['de', 'en'] });
    const handler = (_run, req) => (req.raw ?? req).t('hi');
    const { look } = await bootRoute(platform, handler, { middleware: [handle(i18next)] });
    const lines = [];
    for (const tag of ['de', 'en', 'de-AT', 'fr']) {
      lines.push(await look('/r', { 'accept-language': tag }));
    }
    expect(lines).toEqual(['MISS Hallo', 'MISS Hi', 'HIT Hallo', 'HIT Hi']);
  });

  it('hits under supertest, which listens on a new port for each request', async () => {
    const { app } = await bootRoute(platform);
    const server = app.getHttpServer();
    await new Promise((resolve) => server.close(resolve));
    const verdicts = [];
    for (const headers of [{}, {}, {}, { host: 'a.example' }, { host: 'b.example' }]) {
      verdicts.push((await request(server).get('/r').set(headers)).headers['x-cache']);
    }
    expect(verdicts).toEqual(['MISS', 'HIT', 'HIT', 'MISS', 'MISS']);
  });

  it('works when it is both global and on the controller', async () => {
    let runs = 0;
    @Controller()
    @UseInterceptors(CacheInterceptor)
    class Routes {
      @Get('r') route() {
        return ++runs;
      }
    }
    const { look } = await boot(platform, {
      imports: [CacheModule.register()],
      controllers: [Routes],
      providers: [{ provide: APP_INTERCEPTOR, useClass: CacheInterceptor }],
    });
    expect([await look('/r'), await look('/r')]).toEqual(['MISS 1', 'HIT 1']);
  });
});

it.each([
  [() => CachePolicy({ vary: 'X-Tenant' }), /vary must be an array of header names/],
  [() => CachePolicy({ ignoreQuery: ['a*b'] }), /ignoreQuery/],
  [() => CacheTTL('headers'), /cacheResponse from tierkeep\/express/],
])('refuses a bad option where it is written: %#', (decorate, message) => {
  expect(decorate).toThrow(message);
});

it('refuses a bad option of the module as it starts', async () => {
  const options = { ignoreCookies: '_ga' };
  await expect(bootRoute('express', undefined, { options })).rejects.toThrow(/ignoreCookies/);
});
