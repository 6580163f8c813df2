// Keyv's published suite for adapters, on a whole cache. It is here because it depends on sqlite3.
import * as vitest from 'vitest';
import { createCache, keyvStore, memoryStore } from '../../src/index.js';
import { redisStore } from '../../src/stores/redis/index.js';
import { startRedis } from '../support/servers.js';
import { load } from './packages.js';

const { default: adapterTests, keyvIteratorTests } = load('@keyv/test-suite');

const redis = await startRedis();
const cache = createCache({ stores: [memoryStore(), redisStore(redis.url)], storeTimeout: '10s' });
await cache.ready();

vitest.afterAll(async () => {
  await cache.disconnect();
  await redis.stop();
});

vitest.describe.each(['keyv', 'keyv-6'])('keyvStore under %s', (name) => {
  // The suite is Keyv 5's, which has one answer for a list of deletes. Keyv 6 has one for each key.
  class Keyv extends load(name).Keyv {
    async deleteMany(keys: string[]) {
      return [await super.deleteMany(keys)].flat().every(Boolean);
    }
  }
  adapterTests(vitest, Keyv, () => keyvStore(cache));
  keyvIteratorTests(vitest, Keyv, () => keyvStore(cache));
});
