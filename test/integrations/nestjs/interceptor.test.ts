import * as stock from '@nestjs/cache-manager';
import { Controller, Get, Inject, Injectable, UseInterceptors } from '@nestjs/common';
// biome-ignore lint/style/useImportType: Nest injects it by its type.
import { APP_INTERCEPTOR, Reflector } from '@nestjs/core';
import { of } from 'rxjs';
import { describe, expect, it } from 'vitest';
import {
  CACHE_MANAGER,
  Cache,
  CacheInterceptor,
  CacheKey,
  CacheModule,
  CachePolicy,
  CacheTTL,
  InjectCache,
} from '../../../src/integrations/nestjs/index.js';
import { boot, bootContext, handlerOf, PLATFORMS } from './application.js';
import { bootRoute } from './route.js';

const secondsLeft = async (cache, key) =>
  Math.ceil(((await cache.ttl(key)) - Date.now()) / 60_000) * 60;

describe.each(PLATFORMS)('on %s', (platform) => {
  describe.each([
    ['our interceptor', CacheInterceptor],
    ["Nest's own interceptor", stock.CacheInterceptor],
  ])('%s', (_, Interceptor) => {
    const interceptors = [Interceptor];

    it('caches a GET under its URL until that key is deleted', async () => {
      const { look, send, cache } = await bootRoute(platform, undefined, { interceptors });
      expect([await look('/r'), await look('/r'), await look('/r?a=1')]).toEqual([
        'MISS 1',
        'HIT 1',
        'MISS 2',
      ]);
      expect((await send('post', '/r')).headers).not.toHaveProperty('x-cache');
      await cache.del('/r');
      expect([await look('/r'), await look('/r?a=1')]).toEqual(['MISS 4', 'HIT 2']);
    });

    it.each([
      [0, 'HIT 0'],
      [false, 'HIT false'],
      ['', 'HIT '],
      [of({ a: 1 }), 'HIT {"a":1}'],
      [null, expect.stringMatching(/^MISS/)],
      [undefined, 'MISS '],
    ])('answers again for %j', async (result, second) => {
      const { look } = await bootRoute(platform, () => result, { interceptors });
      await look('/r');
      expect(await look('/r')).toEqual(second);
    });

    it.each([
      ['values', () => [CacheKey('own'), CacheTTL(120_000)]],
      ['functions', () => [CacheKey(async () => 'own'), CacheTTL(async () => 120_000)]],
      ["Nest's decorators", () => [stock.CacheKey('own'), stock.CacheTTL(120_000)]],
    ])('takes a key and a TTL from %s', async (_, decorate) => {
      const setup = { interceptors, decorators: decorate(), options: { ttl: 600_000 } };
      const { look, cache } = await bootRoute(platform, undefined, setup);
      expect([await look('/r'), await look('/r?a=1')]).toEqual(['MISS 1', 'HIT 1']);
      expect(await secondsLeft(cache, 'own')).toBe(120);
    });

    it('lets a subclass override its members and inject more', async () => {
      @Injectable()
      class Tenants {
        of = (req) => req.headers['x-tenant'];
      }
      @Injectable()
      class PerTenant extends Interceptor {
        allowedMethods = ['GET', 'HEAD'];
        constructor(
          @Inject(CACHE_MANAGER) cache,
          readonly tenants: Tenants,
          reflector: Reflector,
        ) {
          super(cache, reflector);
        }
        trackBy(context) {
          const tenant = this.tenants.of(context.switchToHttp().getRequest());
          return super.trackBy(context) && `${tenant}:${super.trackBy(context)}`;
        }
        isRequestCacheable(context) {
          const url = this.httpAdapterHost.httpAdapter.getRequestUrl(context.getArgByIndex(0));
          return super.isRequestCacheable(context) && !url.includes('live');
        }
      }
      let runs = 0;
      @Controller()
      @CacheTTL(120_000)
      class Routes {
        @Get('r') route() {
          return ++runs;
        }
      }
      const { look, app } = await boot(platform, {
        imports: [CacheModule.register()],
        controllers: [Routes],
        providers: [Tenants, { provide: APP_INTERCEPTOR, useClass: PerTenant }],
      });
      const as = (tenant, path = '/r') => look(path, { 'x-tenant': tenant, authorization: tenant });
      expect([await as('a'), await as('b'), await as('a'), await as('a', '/r?live')]).toEqual([
        'MISS 1',
        'MISS 2',
        'HIT 1',
        'none 3',
      ]);
      expect(await secondsLeft(app.get(Cache), 'a:/r')).toBe(120);
    });
  });

  it('uses a named cache in a subclass', async () => {
    @Injectable()
    class PageInterceptor extends CacheInterceptor {
      constructor(@InjectCache('pages') cache: Cache, reflector: Reflector) {
        super(cache, reflector);
      }
    }
    const metadata = { imports: [CacheModule.register({ name: 'pages' })] };
    @Controller()
    class Routes {
      @Get('r') @UseInterceptors(PageInterceptor) route() {
        return 1;
      }
    }
    const { look } = await boot(platform, { ...metadata, controllers: [Routes] });
    expect([await look('/r'), await look('/r')]).toEqual(['MISS 1', 'HIT 1']);
  });

  it('drops an entry by a tag', async () => {
    const tags = (context) => [`page:${context.getArgByIndex(0).query.page}`];
    const { look, cache } = await bootRoute(platform, undefined, {
      decorators: [CachePolicy({ tags })],
    });
    await look('/r?page=1');
    await look('/r?page=2');
    await cache.invalidateTags(['page:1']);
    expect([await look('/r?page=1'), await look('/r?page=2')]).toEqual(['MISS 3', 'HIT 2']);
  });

  it('caches a long URL, and answers though the cache refuses a key or is closed', async () => {
    const { look, cache } = await bootRoute(platform, undefined, {
      options: { maxKeyLength: 200 },
    });
    const [long, refused] = [4000, 300].map((length) => `/r?q=${'x'.repeat(length)}`);
    expect([await look(long), await look(long), await look(refused)]).toEqual([
      'MISS 1',
      'HIT 1',
      'MISS 2',
    ]);
    await cache.disconnect();
    expect(await look('/r')).toBe('MISS 3');
  });
});

it('caches outside HTTP only by @CacheKey', async () => {
  let runs = 0;
  @Injectable()
  @UseInterceptors(CacheInterceptor)
  class Resolver {
    @CacheKey('keyed') keyed() {
      return ++runs;
    }
    plain() {
      return ++runs;
    }
  }
  const app = await bootContext({ imports: [CacheModule.register()], providers: [Resolver] });
  const [keyed, plain] = ['keyed', 'plain'].map((name) => handlerOf(app, Resolver, name));
  expect([await keyed(), await keyed(), await plain(), await plain()]).toEqual([1, 1, 2, 3]);
});

it.each([
  [() => CacheKey(''), /key of @CacheKey/],
  [() => CacheTTL('soon'), /ttl of @CacheTTL/],
  [() => CachePolicy({ ttl: 5 }), /no option "ttl"/],
  [() => CachePolicy({ public: 'yes' }), /true or false/],
  [() => CachePolicy({ staleIfError: -1 }), /staleIfError/],
])('refuses a bad decorator where it is written: %#', (decorate, message) => {
  expect(decorate).toThrow(message);
});
