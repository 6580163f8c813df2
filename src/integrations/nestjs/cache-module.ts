// biome-ignore-all lint/complexity/noThisInStatic: Nest's `register` takes the module's class from `this`.
import { ConfigurableModuleBuilder, type DynamicModule, type Provider } from '@nestjs/common';
import { type CacheManager, createCache } from '../../cache/cache-manager.js';
import { checkBoolean } from '../../support/validate.js';
import { warnOfLateExtras, withHiddenLayers, withLayers } from './cacheable-layers.js';
import {
  type CacheManagerOptions,
  type CacheModuleAsyncOptions,
  type CacheModuleOptions,
  checkAsyncOptions,
  type Registration,
  toCacheOptions,
} from './module-options.js';
import { MODULE_OPTIONS } from './route-settings.js';
import { isStoredResult } from './stored-result.js';
import { Cache, getCacheToken } from './tokens.js';

/** The options of a registration, for providers inside it. */
export const CACHE_MODULE_OPTIONS = 'CACHE_MODULE_OPTIONS';

const { ConfigurableModuleClass } = new ConfigurableModuleBuilder<CacheManagerOptions>({
  optionsInjectionToken: CACHE_MODULE_OPTIONS,
})
  .setFactoryMethodName('createCacheOptions')
  .build();

/** Provides one cache for each registration, and disconnects it when the application shuts down. */
export class CacheModule extends ConfigurableModuleClass {
  static override register<StoreConfig extends object = object>(
    options?: CacheModuleOptions<StoreConfig>,
  ): DynamicModule {
    const { isGlobal, name, ...rest }: CacheModuleOptions = options ?? {};
    return withCache(super.register(rest), { isGlobal, name });
  }

  static override registerAsync<StoreConfig extends object = object>(
    options: CacheModuleAsyncOptions<StoreConfig>,
  ): DynamicModule {
    checkAsyncOptions(options, ['isGlobal', 'name', 'extraProviders'], 'CacheModule.registerAsync');
    return withCache(super.registerAsync(options), options, options.extraProviders);
  }
}

function withCache(
  module: DynamicModule,
  { isGlobal = false, name }: Registration,
  extra: Provider[] = [],
): DynamicModule {
  const token = getCacheToken(name);
  const useFactory = (options: CacheManagerOptions) => {
    const given = toCacheOptions(options);
    const settings = withLayers(given);
    const cache = createCache({ cacheId: name, ...settings });
    cache.stores.splice(0, Infinity, ...withHiddenLayers(cache.stores, settings.stores ?? []));
    Object.defineProperty(cache, MODULE_OPTIONS, { value: options });
    if (options.stockInterceptor) hideRouteRecords(cache);
    return Object.assign(cache, {
      onApplicationBootstrap: () => warnOfLateExtras(given.stores ?? [], settings.stores ?? []),
      // The last phase: until then, requests and workers that are draining still use the cache.
      onApplicationShutdown: () => cache.disconnect(),
    });
  };
  const own: Provider[] = [{ provide: token, useFactory, inject: [CACHE_MODULE_OPTIONS] }];
  if (name === undefined) own.push({ provide: Cache, useExisting: token });
  return {
    ...module,
    global: checkBoolean(isGlobal, 'isGlobal'),
    providers: [...(module.providers ?? []), ...extra, ...own],
    exports: own,
  };
}

/** Nest's interceptor reads with `get` alone, and replaces what it misses. */
function hideRouteRecords(cache: CacheManager): void {
  const get = cache.get.bind(cache);
  cache.get = async <T>(...args: Parameters<typeof get>) => {
    const value = await get<T>(...args);
    return isStoredResult(value) ? undefined : value;
  };
}
