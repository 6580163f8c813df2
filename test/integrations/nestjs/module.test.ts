import * as stock from '@nestjs/cache-manager';
import { Inject, Injectable, Module } from '@nestjs/common';
import { Cacheable as Layers } from 'cacheable';
import { describe, expect, it, vi } from 'vitest';
import { memoryStore } from '../../../src/index.js';
import * as ours from '../../../src/integrations/nestjs/index.js';
import {
  CACHE_MANAGER,
  Cache,
  CacheModule,
  getCacheToken,
  InjectCache,
} from '../../../src/integrations/nestjs/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';
import { Keyv, keyvMajor } from '../../support/keyv.js';
import { bootContext } from './application.js';

async function cacheFrom(module) {
  return (await bootContext({ imports: [module] })).get(CACHE_MANAGER);
}

it('exports all that @nestjs/cache-manager does, with the same tokens', () => {
  const names = Object.keys(stock).filter((name) => name !== '__esModule');
  expect(Object.keys(ours)).toEqual(expect.arrayContaining(names));
  const { CACHE_MANAGER, CACHE_KEY_METADATA, CACHE_TTL_METADATA } = stock;
  expect({ ...ours }).toMatchObject({ CACHE_MANAGER, CACHE_KEY_METADATA, CACHE_TTL_METADATA });
});

describe('injection', () => {
  it('gives one cache by token, by type and by @InjectCache, and named ones apart', async () => {
    @Injectable()
    class Service {
      @InjectCache('pages') pages: Cache;
      constructor(
        @Inject(CACHE_MANAGER) readonly byToken: Cache,
        readonly byType: Cache,
        @InjectCache() readonly unnamed: Cache,
        @InjectCache('sessions') readonly sessions: Cache,
      ) {}
    }
    const app = await bootContext({
      imports: [
        CacheModule.register(),
        CacheModule.register({ name: 'sessions' }),
        CacheModule.registerAsync({ name: 'pages', useFactory: () => ({}) }),
      ],
      providers: [Service],
    });
    const { byToken, byType, unnamed, sessions, pages } = app.get(Service);
    expect(new Set([byToken, byType, unnamed]).size).toBe(1);
    expect(app.get(getCacheToken('sessions'))).toBe(sessions);
    expect([sessions.cacheId(), pages.cacheId()]).toEqual(['sessions', 'pages']);
    await sessions.set('a', 1);
    expect([await byType.get('a'), await pages.get('a')]).toEqual([undefined, undefined]);
  });

  it('reaches other modules only with isGlobal', async () => {
    @Module({ providers: [{ provide: 'seen', useFactory: (cache) => cache, inject: [Cache] }] })
    class Feature {}
    const bootWith = (module) => bootContext({ imports: [module, Feature] });
    await expect(bootWith(CacheModule.register())).rejects.toThrow(/can't resolve/);
    for (const module of [
      CacheModule.register({ isGlobal: true }),
      CacheModule.registerAsync({ isGlobal: true, useFactory: () => ({}) }),
    ]) {
      const app = await bootWith(module);
      expect(app.get('seen')).toBe(app.get(CACHE_MANAGER));
    }
  });
});

describe('registerAsync', () => {
  @Injectable()
  class Config {
    constructor(@Inject('id') readonly id: string) {}
    async createCacheOptions() {
      return { cacheId: this.id };
    }
  }
  const id = { provide: 'id', useValue: 'configured' };
  @Module({ providers: [Config, id], exports: [Config] })
  class ConfigModule {}

  it.each([
    [
      'a factory',
      { imports: [ConfigModule], inject: [Config], useFactory: (c) => c.createCacheOptions() },
    ],
    ['a class', { useClass: Config, extraProviders: [id] }],
    ['an existing provider', { imports: [ConfigModule], useExisting: Config }],
  ])('takes %s', async (_, options) => {
    expect((await cacheFrom(CacheModule.registerAsync(options))).cacheId()).toBe('configured');
  });

  it.each([
    [{}, /exactly one of useFactory/],
    [{ useClass: Config, useExisting: Config }, /exactly one of useFactory/],
    [{ useClass: Config, global: true }, /Did you mean "isGlobal"/],
    [{ useFactory: () => undefined }, /must be an object/],
    [{ useFactory: () => ({ store: 'redis' }) }, /Did you mean "stores"/],
    [{ useFactory: () => ({ stores: ['redis'] }) }, /stores\[0\] is "redis", not a store/],
  ])('refuses %j', async (options, message) => {
    await expect(async () => cacheFrom(CacheModule.registerAsync(options))).rejects.toThrow(
      message,
    );
  });
});

describe('stores', () => {
  it.each([
    ['a bare store', (map) => ({ stores: map })],
    ['a bare store and a namespace', (map) => ({ stores: [map], namespace: 'shop' })],
    ['a Keyv', (map) => ({ stores: new Keyv({ store: map }), ttl: 5000, max: 10 })],
    [
      'two namespaces',
      (map) => ({ stores: [new Keyv({ store: map, namespace: 'own' })], namespace: 'shop' }),
    ],
  ])('keeps keys where the stock module does, given %s', async (_, optionsFor) => {
    const keys = [];
    for (const type of [stock.CacheModule, CacheModule]) {
      const map = new Map();
      await (await cacheFrom(type.register(optionsFor(map)))).set('a', 1);
      keys.push([...map.keys()]);
    }
    expect(keys[0]).toHaveLength(1);
    expect(keys[1]).toEqual(keys[0]);
  });

  it('gives the namespace to a Keyv that has none, as the stock module does from version 12', async () => {
    const map = new Map();
    const options = { stores: [new Keyv({ store: map })], namespace: 'shop' };
    await (await cacheFrom(CacheModule.register(options))).set('a', 1);
    expect([...map.keys()]).toEqual([keyvMajor === 5 ? 'shop:a' : 'shop::a']);
  });

  it.each([
    ['our module', CacheModule],
    ["Nest's module", stock.CacheModule],
  ])('%s writes through a Cacheable, to both its layers', async (_, type) => {
    const layers = new Layers({ secondary: new Map() });
    const set = vi.spyOn(layers, 'set');
    const cache = await cacheFrom(type.register({ stores: layers, namespace: 'shop' }));
    await cache.set('a', 1);
    expect(set).toHaveBeenCalledOnce();
    expect([await layers.primary.get('a'), await layers.secondary.get('a')]).toEqual([1, 1]);
    await layers.secondary.set('b', 2);
    expect(await cache.get('b')).toBe(2);
  });

  it('refuses a namespace that a store of ours would ignore', async () => {
    const register = (store) =>
      cacheFrom(CacheModule.register({ stores: [store], namespace: 'shop' }));
    await expect(register(redisStore('redis://127.0.0.1:1'))).rejects.toThrow(
      /Pass it to the store/,
    );
    expect((await register(memoryStore())).stores).toHaveLength(1);
  });
});

it('disconnects every cache, after the providers that drain have used it', async () => {
  const store = new Keyv();
  const disconnect = vi.spyOn(store, 'disconnect');
  @Injectable()
  class Worker {
    constructor(readonly cache: Cache) {}
    async beforeApplicationShutdown() {
      await this.cache.set('last', 1);
    }
  }
  const app = await bootContext({
    imports: [CacheModule.register({ stores: store }), CacheModule.register({ name: 'other' })],
    providers: [Worker],
  });
  const caches = [app.get(Cache), app.get(getCacheToken('other'))];
  await app.close();
  expect(caches.map((cache) => cache.health().status)).toEqual(['closed', 'closed']);
  expect(disconnect).toHaveBeenCalledOnce();
  expect(await store.get('last')).toBe(1);
});
