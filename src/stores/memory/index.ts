export {
  MemoryCache,
  type MemoryCacheOptions,
  type MemoryEntry,
  type MemoryMemoized,
  type MemoryMemoizeOptions,
  type MemorySetOptions,
} from './memory-cache.js';
export type { MemoryStoreOptions } from './options.js';
export { memoryStore } from './store.js';
