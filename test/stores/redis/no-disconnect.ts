// Makes a cache, perhaps uses it, and never disconnects. The process must then exit by itself.
import { createCache, memoryStore } from '../../../src/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';

const [target, namespace, action] = process.argv.slice(2);
// The channel to the test would keep the process alive in place of the calls.
process.channel?.unref();
const store = redisStore(JSON.parse(target), { namespace });
const cache = createCache({ stores: [memoryStore(), store], storeTimeout: 5000 });
cache.on('error', () => {});

if (action === 'calls') {
  await store.set('own', 1);
  process.stdout.write(`${await store.get('own')} ${await cache.wrap('k', () => 2)}`);
  await cache.set('last', 3, { nonBlocking: true });
}
