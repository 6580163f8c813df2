export type { CacheHealth, TierHealth } from './cache/cache-manager.js';
export { CacheManager, type CacheManager as Cache, createCache } from './cache/cache-manager.js';
export type { CacheEvents, Events } from './cache/events.js';
export type { CacheHooks } from './cache/hooks.js';
export { keyvStore } from './cache/keyv-store.js';
export type { CreateCacheOptions } from './cache/options.js';
export type { CacheEntry } from './cache/reads.js';
export type { CacheStats } from './cache/statistics.js';
export type { CacheView, SetItem } from './cache/view.js';
export type { MissReason, NotStoredReason } from './core/observer.js';
export { type CachedOptions, cached } from './functions/cached.js';
export { cacheOf } from './functions/controls.js';
export { loadContext } from './functions/load-context.js';
export type {
  BatchContext,
  CacheControls,
  Loader,
  LoaderOptions,
  Memoized,
  MemoizeOptions,
} from './functions/options.js';
export type {
  DefaultOptions,
  LoadContext,
  RawEntry,
  SetOptions,
  WrapOptions,
  WriteOptions,
} from './policy/options.js';
export * from './rate-limit/index.js';
export { type CacheManagerStore, KeyvAdapter, type Store } from './stores/keyv/index.js';
export * from './stores/memory/index.js';
export type { Duration } from './support/duration.js';
export {
  ArgumentError,
  LoadError,
  TierError,
  TierkeepError,
  ValueError,
} from './support/errors.js';
export type { Logger } from './support/logger.js';
export type { Bus, BusListener } from './tier/bus.js';
