// Uses a cache and a limiter on each target, and disconnects. The process must then exit by itself.
import { createCache, createRateLimiter, memoryStore } from '../../../src/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';

async function use(target) {
  const cache = createCache({
    stores: [memoryStore(), redisStore(target)],
    disconnectTimeout: 100,
  });
  cache.on('error', () => {});
  const store = redisStore(target);
  const limiter = createRateLimiter({ name: 'exit', store, limit: 1, window: '1m' });
  await Promise.all([cache.wrap('k', () => 1), limiter.consume('k')]);
  await cache.set('k', 2, { nonBlocking: true });
  await Promise.all([cache.disconnect(), store.disconnect()]);
}

await Promise.all(JSON.parse(process.argv[2]).map(use));
