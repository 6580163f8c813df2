// Uses a discovered cluster, never disconnects, and must end by itself.
import { memcachedStore } from '../../../src/stores/memcached/index.js';

const store = memcachedStore(process.argv[2], { discover: { interval: 20 }, socketTimeout: '20s' });
await store.set('k', 'stored');
console.log(await store.get('k'));
