// What a code block in the manual may take for granted. `scripts/check-docs` compiles each block as
// its own module beside this file, and a block's own declaration of a name wins.
// Keep top-level imports out of this file: they would make its names private.

interface User {
  id: number;
  name: string;
}

interface Product {
  id: string;
  name: string;
  price: number;
}

/** Declare `interface Database` again to add a method. */
interface Database {
  user(id: number, signal?: AbortSignal): Promise<User>;
  products(ids: readonly string[]): Promise<Product[]>;
}

declare const db: Database;
declare const cache: import('tierkeep').CacheManager;
declare const redis: ReturnType<typeof import('tierkeep/redis').redisStore>;
declare const limiter: ReturnType<typeof import('tierkeep').createRateLimiter>;
declare const app: import('express').Express;
