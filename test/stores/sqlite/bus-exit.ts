// Uses a cache with sqliteBus, and does not disconnect. The process must still exit by itself.
import { createCache, memoryStore } from '../../../src/index.js';
import { sqliteBus, sqliteStore } from '../../../src/stores/sqlite/index.js';
import { drivers } from './drivers.js';

const file = drivers.libsql(process.argv[2]);
const cache = createCache({ stores: [memoryStore(), sqliteStore(file)], bus: sqliteBus(file) });
await cache.ready({ timeout: '20s' });
console.log(await cache.del('k'));
