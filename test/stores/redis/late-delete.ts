// Deletes a key after disconnect(), on the kind of store that is named. It must then exit by itself.
import { createCache, memoryStore } from '../../../src/index.js';
import { redisBus, redisStore } from '../../../src/stores/redis/index.js';
import { createKeyv } from '../../support/keyv.js';

const [kind, url, namespace] = process.argv.slice(2);
const shared = (kind === 'redisStore' ? redisStore : createKeyv)(url, { namespace });
const bus = kind === 'redisStore' ? undefined : redisBus(url);
const cache = createCache({ stores: [memoryStore(), shared], bus, storeTimeout: 5000 });
await cache.set('k', 1);
await cache.disconnect();
console.log(await cache.del('k'));
