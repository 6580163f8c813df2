import * as stock from '@nestjs/cache-manager';
import { Controller, Get, Req, UseInterceptors } from '@nestjs/common';
import { Reflector } from '@nestjs/core';
import { ExecutionContextHost } from '@nestjs/core/helpers/execution-context-host.js';
import { createCache as createStockCache } from 'cache-manager';
import { lastValueFrom, of } from 'rxjs';
import { describe, expect, it, vi } from 'vitest';
import { createCache } from '../../../src/index.js';
import {
  CACHE_MANAGER,
  CacheInterceptor,
  CacheTTL,
} from '../../../src/integrations/nestjs/index.js';
import { boot, PLATFORMS } from './application.js';

function bootWith(platform, Interceptor, cache) {
  let runs = 0;
  @Controller()
  @UseInterceptors(Interceptor)
  class Routes {
    @Get('r') route() {
      return { run: ++runs };
    }
    @Get('timed') @CacheTTL(5000) timed() {
      return 'timed';
    }
    @Get('cookie') cookie(@Req() req) {
      req.res.cookie('id', '1');
      return 'own';
    }
  }
  const providers = [{ provide: CACHE_MANAGER, useValue: cache }];
  return boot(platform, { controllers: [Routes], providers });
}

describe.each(PLATFORMS)('on %s', (platform) => {
  describe.each([
    ['our interceptor', CacheInterceptor],
    ["Nest's own interceptor", stock.CacheInterceptor],
  ])('%s', (_, Interceptor) => {
    it.each([
      ['get and set', {}],
      ['every method', { wrap: vi.fn(), getEntry: vi.fn(), invalidateTags: vi.fn() }],
    ])('reads and writes bare results in a mock with %s', async (_, more) => {
      const mock = { get: vi.fn(), set: vi.fn(), ...more };
      const { look } = await bootWith(platform, Interceptor, mock);
      expect([await look('/r'), await look('/timed')]).toEqual(['MISS {"run":1}', 'MISS timed']);
      expect(mock.get.mock.calls).toEqual([['/r'], ['/timed']]);
      expect(mock.set.mock.calls).toEqual([
        ['/r', { run: 1 }],
        ['/timed', 'timed', 5000],
      ]);
      mock.get.mockResolvedValue({ run: 'mocked' });
      expect(await look('/r')).toBe('HIT {"run":"mocked"}');
    });

    it('answers though the mock fails', async () => {
      const mock = { get: vi.fn().mockRejectedValueOnce(new Error('down')), set: vi.fn() };
      mock.set.mockRejectedValue(new Error('down'));
      const { get } = await bootWith(platform, Interceptor, mock);
      expect([(await get('/r')).body, (await get('/r')).body]).toEqual([{ run: 1 }, { run: 2 }]);
    });

    it("caches in cache-manager's own cache", async () => {
      const { look } = await bootWith(platform, Interceptor, createStockCache());
      expect([await look('/r'), await look('/r')]).toEqual(['MISS {"run":1}', 'HIT {"run":1}']);
    });
  });
});

it('heeds the shouldCache of a cache that the module did not make', async () => {
  const { look } = await bootWith(
    'express',
    CacheInterceptor,
    createCache({ shouldCache: () => false }),
  );
  expect([await look('/r'), await look('/r')]).toEqual(['MISS {"run":1}', 'MISS {"run":2}']);
});

it('keeps a response with a cookie out of a mock too', async () => {
  const mock = { get: vi.fn(), set: vi.fn() };
  const { look } = await bootWith('express', CacheInterceptor, mock);
  expect(await look('/cookie')).toBe('MISS own');
  expect(mock.set).not.toHaveBeenCalled();
});

it.each([
  ['a mock', () => new Map()],
  ['a cache', () => createCache()],
])('can be called by a unit test with a made-up context and %s', async (_, makeCache) => {
  const interceptor = new CacheInterceptor(makeCache(), new Reflector());
  const handler = () => {};
  const call = async (result) => {
    const context = new ExecutionContextHost([{ method: 'GET', url: '/r' }, {}], Object, handler);
    return lastValueFrom(await interceptor.intercept(context, { handle: () => of(result) }));
  };
  expect([await call('first'), await call('second')]).toEqual(['first', 'first']);
});

it("lets a subclass's unit test call trackBy with no cache and a mock reflector", () => {
  const interceptor = new CacheInterceptor(null, { get: vi.fn() });
  const context = new ExecutionContextHost([{ method: 'GET', url: '/r?a=1' }, {}]);
  expect(interceptor.trackBy(context)).toBe('/r?a=1');
});
