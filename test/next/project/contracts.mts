// Compiles only while the handlers fit Next's own types.
import type { CacheHandler as UseCacheHandler } from 'next/dist/server/lib/cache-handlers/types.js';
import type { CacheHandler } from 'next/dist/server/lib/incremental-cache/index.js';
import type { NextHandlers } from 'tierkeep/next';

declare const handlers: NextHandlers;
export const pages: typeof CacheHandler = handlers.cacheHandler;
export const functions: UseCacheHandler = handlers.useCacheHandler;
