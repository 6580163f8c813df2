import { join } from 'node:path';
import { gunzipSync, gzipSync } from 'node:zlib';
import { KeyvGzip } from '@keyv/compress-gzip';
import { LRUCache } from 'lru-cache';
import { afterAll } from 'vitest';
import { memoryStore } from '../../src/index.js';
import { sqliteStore } from '../../src/stores/sqlite/index.js';
import { Keyv, keyvMajor, plainKeyv } from '../support/keyv.js';
import { removeFolder, temporaryFolder } from '../support/servers/process.js';
import { storeContract } from '../support/store-contract.js';
import { drivers } from './sqlite/drivers.js';

const folder = temporaryFolder('contract');
afterAll(() => removeFolder(folder));

/** @keyv/compress-gzip 2 is for Keyv 5. Keyv 6 wants text back from an adapter. */
const gzip = () =>
  keyvMajor === 5
    ? new KeyvGzip()
    : {
        compress: async (text) => gzipSync(text).toString('base64'),
        decompress: async (text) => gunzipSync(Buffer.from(text, 'base64')).toString(),
      };
const onLru = (namespace) => new Keyv({ store: new LRUCache({ max: 10_000 }), namespace });
const sqlite = (driver, namespace) =>
  sqliteStore(drivers[driver](join(folder, `${driver.replace(':', '-')}.db`)), { namespace });

storeContract('memoryStore', { stores: () => [memoryStore()], lists: true, keepsTypes: true });

storeContract('a bare Map', { stores: () => [new Map()], lists: true });

storeContract('a Keyv without a serializer', {
  stores: (namespace) => [plainKeyv({ namespace })],
  lists: true,
  keepsTypes: true,
});

storeContract('a Keyv with compression', {
  stores: (namespace) => [new Keyv({ compression: gzip(), namespace })],
  lists: true,
});

storeContract('a Keyv on lru-cache', { stores: (namespace) => [onLru(namespace)], lists: true });

for (const driver of Object.keys(drivers)) {
  storeContract(`sqliteStore with ${driver}`, {
    stores: (namespace) => [sqlite(driver, namespace)],
    lists: true,
    keepsTypes: true,
    shared: true,
    atomic: true,
  });
}

storeContract('lru-cache, a Keyv with compression and sqliteStore', {
  stores: (namespace) => [
    onLru(namespace),
    new Keyv({ compression: gzip() }),
    sqlite('libsql', namespace),
  ],
  lists: true,
  shared: true,
  atomic: true,
});
