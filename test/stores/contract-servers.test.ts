import { KeyvMemcache } from '@keyv/memcache';
import { KeyvPostgres } from '@keyv/postgres';
import { afterAll, beforeAll, beforeEach } from 'vitest';
import { memoryStore } from '../../src/index.js';
import { memcachedStore } from '../../src/stores/memcached/index.js';
import { redisStore } from '../../src/stores/redis/index.js';
import { createKeyv, Keyv, keyvMajor } from '../support/keyv.js';
import { startMemcached, startPostgres, startRedis } from '../support/servers.js';
import { storeContract } from '../support/store-contract.js';
import { describeWith } from '../support/suites.js';
import { ask } from './memcached/ask.js';

/** A server for the enclosing suite. Call the result inside a test. */
function useServer(start) {
  let server;
  beforeAll(async () => {
    server = await start();
  }, 60_000);
  afterAll(() => server.stop());
  return () => server;
}

const shipped = { keepsTypes: true, shared: true, atomic: true };

const postgresKeyv = ({ url }, namespace) =>
  new Keyv({ store: new KeyvPostgres({ uri: url }), namespace });

/** Keyv 6 refuses to clear a namespace on memcached, so there it gets none, and an empty server. */
function memcacheKeyv({ address }, namespace) {
  const store = new KeyvMemcache(address, { timeout: 20 });
  return new Keyv(keyvMajor === 5 ? { store, namespace } : { store });
}

function useEmptyMemcached() {
  const memcached = useServer(startMemcached);
  beforeEach(() => ask(memcached(), 'flush_all'));
  return memcached;
}

describeWith('redis-server', 'Redis', () => {
  const redis = useServer(startRedis);
  storeContract('redisStore', {
    stores: (namespace) => [redisStore(redis().url, { namespace })],
    ...shipped,
    lists: true,
  });
  storeContract('@keyv/redis', {
    stores: (namespace) => [createKeyv(redis().url, { namespace })],
    lists: true,
    shared: true,
  });
});

describeWith('memcached', 'memcached', () => {
  const [first, second] = [useEmptyMemcached(), useServer(startMemcached)];
  storeContract('memcachedStore on two nodes', {
    stores: (namespace) => [memcachedStore([first().address, second().address], { namespace })],
    ...shipped,
  });
  storeContract('@keyv/memcache', {
    stores: (namespace) => [memcacheKeyv(first(), namespace)],
    shared: true,
    clearsAll: true,
  });
});

describeWith(['postgres', 'memcached', 'redis-server'], 'Postgres', () => {
  const postgres = useServer(startPostgres);
  const memcached = useEmptyMemcached();
  const redis = useServer(startRedis);
  const onPostgres = { shared: true, maxKeyLength: 240 };

  storeContract('@keyv/postgres', {
    stores: (namespace) => [postgresKeyv(postgres(), namespace)],
    ...onPostgres,
    lists: true,
  });
  storeContract('memoryStore, @keyv/memcache and @keyv/postgres', {
    stores: (namespace) => [
      memoryStore(),
      memcacheKeyv(memcached(), namespace),
      postgresKeyv(postgres(), namespace),
    ],
    ...onPostgres,
    clearsAll: true,
  });
  storeContract('memoryStore, redisStore and @keyv/postgres', {
    stores: (namespace) => [
      memoryStore(),
      redisStore(redis().url, { namespace }),
      postgresKeyv(postgres(), namespace),
    ],
    ...onPostgres,
    lists: true,
    atomic: true,
  });
  storeContract('memoryStore, memcachedStore and redisStore', {
    stores: (namespace) => [
      memoryStore(),
      memcachedStore(memcached().address, { namespace }),
      redisStore(redis().url, { namespace }),
    ],
    keepsTypes: true,
    shared: true,
  });
});
