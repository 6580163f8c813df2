export { defaultStore } from './default-store.js';
export { type CacheManagerStore, KeyvAdapter } from './legacy-adapter.js';
export { type Store, toKeyv } from './recognise.js';
export { createKeyvTier } from './tier.js';
