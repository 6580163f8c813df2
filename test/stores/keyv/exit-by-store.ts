// Shuts down as @nestjs/cache-manager does while Redis is out, and must then end by itself.
import { createCache } from '../../../src/index.js';
import { pause } from '../../support/async.js';
import { createKeyv } from '../../support/keyv.js';

const cache = createCache({ stores: [createKeyv(process.argv[2])], storeTimeout: 50 });
cache.on('error', () => {});

await cache.set('k', 1);
// Starts the repair of that write, which is then under way.
await cache.get('k');
await cache.wrap('k', () => 1);
await Promise.all(cache.stores.map((store) => store.disconnect()));
// Long enough for a probe or a repair to open the connection again.
await pause(600);
console.log('closed');
