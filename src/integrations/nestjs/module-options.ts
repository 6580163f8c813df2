import type { ConfigurableModuleAsyncOptions, Provider } from '@nestjs/common';
import { Keyv } from 'keyv';
import type { CreateCacheOptions } from '../../cache/options.js';
import { isCacheable } from '../../stores/keyv/adapters/cacheable.js';
import type { Store } from '../../stores/keyv/index.js';
import { hasMethods } from '../../stores/keyv/shape.js';
import { ArgumentError, show } from '../../support/errors.js';
import { checkBoolean, checkOptions, checkText, invalidOption } from '../../support/validate.js';
import { abilitiesOf } from '../../tier/abilities.js';
import { readSharingRules, type SharingOptions } from '../http/sharing-options.js';
import { splitSharing } from './route-settings.js';

export interface CacheManagerOptions extends Omit<CreateCacheOptions, 'stores'>, SharingOptions {
  /** One store, or several with the fastest first. Default: one `memoryStore()`. */
  stores?: Store | readonly Store[] | undefined;
  /** Given to each Keyv that has no namespace of its own, and to each bare adapter. Default: none. */
  namespace?: string | undefined;
  /**
   * Makes `get` miss what our `CacheInterceptor` has stored, which Nest's would send as a body. For
   * a process that uses Nest's interceptor on a store where others use ours. Default: false.
   */
  stockInterceptor?: boolean | undefined;
  /** Ignored, as it is by @nestjs/cache-manager. Bound a tier with `memoryStore({ max })`. */
  max?: number | undefined;
}

/** The type parameter is accepted for the sake of code written for @nestjs/cache-manager. */
export type CacheOptions<StoreConfig extends object = object> = CacheManagerOptions & StoreConfig;

export interface Registration {
  /** Lets every module inject the cache without importing this one. Default: false. */
  isGlobal?: boolean | undefined;
  /** For `@InjectCache(name)`, and the default `cacheId`. Default: none, for `CACHE_MANAGER`. */
  name?: string | undefined;
}

export type CacheModuleOptions<StoreConfig extends object = object> = CacheOptions<StoreConfig> &
  Registration;

export interface CacheOptionsFactory<StoreConfig extends object = object> {
  createCacheOptions(): CacheOptions<StoreConfig> | Promise<CacheOptions<StoreConfig>>;
}

export interface CacheModuleAsyncOptions<StoreConfig extends object = object>
  extends ConfigurableModuleAsyncOptions<CacheOptions<StoreConfig>, 'createCacheOptions'>,
    Registration {
  /** More providers for the factory or the class to inject. Default: none. */
  extraProviders?: Provider[] | undefined;
}

const SOURCES = ['useFactory', 'useClass', 'useExisting'] as const;

/** Checks the options of a `registerAsync`, which also takes those named in `own`. */
export function checkAsyncOptions(
  options: Partial<Record<(typeof SOURCES)[number], unknown>>,
  own: readonly string[],
  owner: string,
): void {
  const known = [...SOURCES, 'imports', 'inject', 'provideInjectionTokensFrom', ...own];
  checkOptions(options, known, owner);
  if (SOURCES.filter((source) => options[source] !== undefined).length === 1) return;
  throw new ArgumentError('INVALID_OPTION', `${owner} needs exactly one of ${SOURCES.join(', ')}.`);
}

/** Reads a module's options as @nestjs/cache-manager does, so that stored keys stay where they are. */
export function toCacheOptions(options: CacheManagerOptions): CreateCacheOptions {
  if (typeof options !== 'object' || options === null) {
    throw invalidOption('The options of CacheModule', options, 'an object');
  }
  const { sharing, rest: others } = splitSharing(options);
  readSharingRules(sharing);
  const { stores, namespace, stockInterceptor = false, ...rest } = others;
  checkBoolean(stockInterceptor, 'stockInterceptor');
  if (namespace) checkText(namespace, 'namespace');
  return { ...rest, stores: [stores ?? []].flat().map((store) => inNamespace(store, namespace)) };
}

function inNamespace(store: Store, namespace: string | undefined): Store {
  // `createCache` says what is wrong with anything that is not a store.
  if (!hasMethods(store, 'get', 'set', 'delete', 'clear') || isCacheable(store)) return store;
  if (!('hooks' in store && 'stats' in store)) return new Keyv({ store, namespace });
  if (!namespace) return store;
  const keyv = store as Keyv;
  const hasOwn = Boolean(keyv.namespace) && keyv.namespace !== 'keyv';
  if (abilitiesOf(keyv) === undefined) {
    if (!hasOwn) keyv.namespace = namespace;
  } else if (hasOwn && keyv.namespace !== namespace) {
    // Ours cannot be moved, and two caches that were meant to be apart would share their keys.
    const message = `The namespace ${show(namespace)} does not reach a store in ${show(keyv.namespace)}. Pass it to the store instead: redisStore(url, { namespace }).`;
    throw new ArgumentError('INVALID_OPTION', message);
  }
  return keyv;
}
