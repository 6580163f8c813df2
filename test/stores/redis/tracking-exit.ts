// Uses a cache with tracking, and never disconnects it.
import { createCache, memoryStore } from '../../../src/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';

const store = redisStore(process.argv[2], { tracking: true });
const cache = createCache({ stores: [memoryStore(), store], storeTimeout: 5000 });
console.log(`${await cache.wrap('k', () => 1)}`);
