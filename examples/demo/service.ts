import { basename, join } from 'node:path';
import Database from 'libsql';
import { createCache, createRateLimiter, memoryStore } from 'tierkeep';
import { registerMetrics } from 'tierkeep/prometheus';
import { redisStore } from 'tierkeep/redis';
import { sqliteBus, sqliteStore } from 'tierkeep/sqlite';
import { Users } from './database.js';

export type Service = ReturnType<typeof createService>;

/** One worker's database, cache and limiter. `folder` holds the files that all workers share. */
export function createService(folder: string, workers: number, redisUrl: string | undefined) {
  const db = new Users(folder);
  const file = new Database(join(folder, 'cache.db'));
  const sqlite = sqliteStore(file);
  // Each run has a new database, so it must not find an earlier run's entries.
  const redis = redisUrl ? redisStore(redisUrl, { namespace: basename(folder) }) : undefined;
  // Without Redis, the file tells one worker to drop what another has invalidated.
  const bus = !redis && workers > 1 ? sqliteBus(file) : undefined;

  const stores = [memoryStore({ max: 60 }), redis, sqlite].filter((store) => store !== undefined);
  const cache = createCache({ cacheId: 'demo', stores, bus, ttl: '1m', logger: console });
  const users = cache.loader((ids: number[]) => db.byIds(ids), {
    name: 'user',
    negativeTtl: '10s',
    maxBatchSize: 10,
    concurrency: 2,
  });
  const limiter = createRateLimiter({
    name: 'users',
    store: redis ?? sqlite,
    rules: [
      { name: 'minute', limit: 10, window: '1m' },
      { name: 'burst', limit: 5, window: '10s' },
    ],
  });

  registerMetrics(cache);
  registerMetrics(limiter);
  return { db, cache, users, limiter };
}
