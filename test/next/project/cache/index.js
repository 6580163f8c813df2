import { createCache, memoryStore } from 'tierkeep';
import { nextHandlers } from 'tierkeep/next';
import { redisStore } from 'tierkeep/redis';

// A loaded machine must not pass for an outage.
const storeTimeout = '2s';

export const { cacheHandler, useCacheHandler } = nextHandlers(() =>
  createCache({
    stores: [memoryStore(), redisStore(process.env.REDIS_URL, { namespace: 'site' })],
    storeTimeout,
  }),
);
