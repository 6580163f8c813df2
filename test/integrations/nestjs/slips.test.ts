import { Controller, Get, Injectable, UseGuards, UseInterceptors } from '@nestjs/common';
import { Cacheable as Layers } from 'cacheable';
import { describe, expect, it, vi } from 'vitest';
import {
  CACHE_MANAGER,
  Cacheable,
  CacheEvict,
  CacheInterceptor,
  CacheModule,
  RateLimit,
  RateLimitGuard,
} from '../../../src/integrations/nestjs/index.js';
import { Keyv } from '../../support/keyv.js';
import { useWarnings } from '../../support/warnings.js';
import { boot, bootContext, PLATFORMS } from './application.js';

const warnings = useWarnings();

describe('a Cacheable with two layers', () => {
  const cacheFrom = async (options) =>
    (await bootContext({ imports: [CacheModule.register(options)] })).get(CACHE_MANAGER);
  const minutesLeft = async (keyv) =>
    Math.round(((await keyv.get('k', { raw: true })).expires - Date.now()) / 60_000);

  it('warns of a hook that comes after it was made two tiers', async () => {
    const layers = new Layers({ secondary: new Map() });
    const late = { onModuleInit: () => layers.onHook('BEFORE_SET', () => {}) };
    await bootContext({
      imports: [CacheModule.register({ stores: layers })],
      providers: [{ provide: 'late', useValue: late }],
    });
    expect(warnings).toEqual([expect.stringContaining('its own hooks')]);
  });

  it.each([{}, { stats: true }])('is two tiers for tierTtls (%j)', async (own) => {
    const layers = new Layers({ secondary: new Map(), ...own });
    const cache = await cacheFrom({ stores: layers, tierTtls: ['2m', '1h'] });
    await cache.set('k', 1);
    expect(cache.stores).toEqual([layers.primary, layers.secondary]);
    expect(await Promise.all(cache.stores.map(minutesLeft))).toEqual([2, 60]);
  });

  it("takes a call's tierTtls, and otherwise its own TTL", async () => {
    const cache = await cacheFrom({ stores: new Layers({ secondary: new Map(), ttl: '10m' }) });
    await cache.set('k', 1);
    expect(await Promise.all(cache.stores.map(minutesLeft))).toEqual([10, 10]);
    await cache.set('k', 1, { tierTtls: ['2m', '1h'] });
    expect(await Promise.all(cache.stores.map(minutesLeft))).toEqual([2, 60]);
  });

  it('hears of every call if it has hooks or statistics, and still shows its second layer', async () => {
    const [hooked, counted] = [{}, { stats: true }].map(
      (own) => new Layers({ secondary: new Map(), ...own }),
    );
    const hook = vi.fn();
    hooked.onHook('BEFORE_SET', hook);
    for (const layers of [hooked, counted]) {
      const cache = await cacheFrom({ stores: layers });
      await cache.set('k', 1);
      expect(cache.stores[1]).toBe(layers.secondary);
    }
    expect([hook.mock.calls.length, counted.stats.count]).toEqual([1, 1]);
  });

  it('keeps its nonBlocking from the other stores', async () => {
    const layers = new Layers({ secondary: new Map(), nonBlocking: true });
    const cache = await cacheFrom({ stores: [layers, new Keyv()] });
    expect(cache.health().tiers).toHaveLength(2);
  });
});

describe('@CacheEvict', () => {
  @Injectable()
  class Users {
    @Cacheable({ name: 'user' })
    async find(id: number) {
      return id;
    }
    @CacheEvict({ name: 'user' })
    async rename(_id: number, _name: string) {}
    @CacheEvict({ name: 'usre' })
    async mistyped(_id: number) {}
    @CacheEvict({ name: 'user' })
    async save(_user: { id: number }) {}
    @CacheEvict({ name: 'user', instanceKey: () => 'a' })
    async byInstance(_id: number) {}
    @CacheEvict({ name: 'user', key: (id: number) => id })
    async renameWell(_id: number, _name: string) {}
    @Cacheable({ name: 'friends', key: (user: { id: number }) => user.id })
    async friends(user: { id: number }) {
      return [user.id];
    }
    @CacheEvict({ name: 'friends' })
    async unfriend(_user: { id: number }) {}
    @CacheEvict({ name: 'user', all: true })
    async reset(_reason: string) {}
  }
  const usersOf = async () =>
    (await bootContext({ imports: [CacheModule.register()], providers: [Users] })).get(Users);

  it.each([
    [
      'rename',
      [1, 'Ann'],
      /Users.rename drops nothing.*\(number, string\).*Users.find of 1 at most/,
    ],
    ['mistyped', [1], /named "usre"\. Did you mean "user"\?/],
    ['save', [{ id: 1 }], /\(object\).*so far of \(number\)/],
    ['byInstance', [1], /instanceKey/],
    ['unfriend', [{ id: 1 }], /\(object\).*Users.friends so far of \(number\)/],
  ])('on %s says once why it cannot match', async (method, args, reason) => {
    const users = await usersOf();
    await users.find(1);
    await users.friends({ id: 1 });
    await users[method](...args);
    await users[method](...args);
    expect(warnings).toEqual([expect.stringMatching(reason)]);
  });

  it('says nothing where it can', async () => {
    const users = await usersOf();
    await users.find(1);
    await users.renameWell(1, 'Ann');
    await users.reset('why not');
    expect(warnings).toEqual([]);
  });
});

it('warns once of a @RateLimit that no guard applies', async () => {
  @Controller()
  class Routes {
    @Get('open')
    @RateLimit({ limit: 1, window: '1m' })
    open() {}
    @Get('guarded')
    @RateLimit({ limit: 9, window: '1m' })
    @UseGuards(RateLimitGuard)
    guarded() {}
  }
  const { get } = await boot('express', { controllers: [Routes] });
  for (const path of ['/guarded', '/open', '/open']) await get(path);
  expect(warnings).toEqual([expect.stringMatching(/no effect on Routes.open.*RateLimitGuard/)]);
});

it.each(PLATFORMS)('sends Cache-Status on %s', async (platform) => {
  @Controller()
  @UseInterceptors(CacheInterceptor)
  class Routes {
    @Get()
    page() {
      return 'page';
    }
  }
  const { get } = await boot(platform, {
    imports: [CacheModule.register()],
    controllers: [Routes],
  });
  const status = async (headers?) => (await get('/', headers)).headers['cache-status'];
  expect([await status(), await status(), await status({ cookie: 'a=1' })]).toEqual([
    'tierkeep; fwd=uri-miss',
    'tierkeep; hit',
    'tierkeep; fwd=bypass; detail=credentials',
  ]);
});
