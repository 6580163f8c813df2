// The stores on Redis, alone and on a cluster where they support one.
import KeyvRedis5 from '@keyv/redis';
import { Keyv } from 'keyv';
import { afterAll, beforeAll, describe } from 'vitest';
import { KeyvAdapter } from '../../src/index.js';
import { HOST } from '../support/ports.js';
import {
  type RedisCluster,
  type RedisServer,
  startRedis,
  startRedisCluster,
} from '../support/servers.js';
import { compareOn } from './differential.js';
import { load } from './packages.js';

const KeyvRedis3 = load('keyv-redis-3').default;
const KeyvRedis4 = load('keyv-redis-4').default;
const { KeyvValkey = load('@keyv/valkey').default } = load('@keyv/valkey');
const redisYet = load('cache-manager-redis-yet');
const ioredisYet = load('cache-manager-ioredis-yet');

let namespaces = 0;
const keyvOn = (store, Class = Keyv) => new Class({ store, namespace: `ns${++namespaces}` });

/** These stores have no `disconnect`, and leave their client to the application. */
function adapted(store) {
  return keyvOn(new KeyvAdapter({ ...store, disconnect: () => store.client.disconnect() }));
}

describe('one Redis', () => {
  let server: RedisServer;
  beforeAll(async () => {
    server = await startRedis();
  });
  afterAll(() => server.stop());

  for (const useRedisSets of [true, false]) {
    const suffix = useRedisSets ? '' : ' without useRedisSets';
    compareOn(`@keyv/valkey${suffix}`, { lists: true }, () =>
      keyvOn(new KeyvValkey(server.url, { useRedisSets })),
    );
    compareOn(`@keyv/redis 3${suffix}`, { lists: true }, () =>
      keyvOn(new KeyvRedis3(server.url, { useRedisSets })),
    );
  }
  compareOn('@keyv/redis 4', { lists: true }, () => keyvOn(new KeyvRedis4(server.url)));
  compareOn('@keyv/redis 5', { lists: true }, () => keyvOn(new KeyvRedis5(server.url)));
  for (const [version, originalFails] of [
    ['5.0', ['mset', 'mget']],
    ['5.3', []],
    ['5.4', ['mset']],
    ['5.5', ['mset']],
  ]) {
    compareOn(`@keyv/redis 5 in Keyv ${version}`, { lists: true, originalFails }, () =>
      keyvOn(new KeyvRedis5(server.url), load(`keyv-${version}`).Keyv),
    );
  }
  compareOn('cache-manager-redis-yet', { lists: false }, async () =>
    adapted(await redisYet.redisStore({ url: server.url })),
  );
  compareOn('cache-manager-ioredis-yet', { lists: false }, async () =>
    adapted(await ioredisYet.redisStore({ host: HOST, port: server.port })),
  );
});

describe('a cluster', () => {
  let cluster: RedisCluster;
  beforeAll(async () => {
    cluster = await startRedisCluster();
  });
  afterAll(() => cluster.stop());
  const rootNodes = () => ({ rootNodes: cluster.rootNodes });
  const nodes = () => cluster.nodes.map(({ port }) => ({ host: HOST, port }));

  compareOn('@keyv/redis 4', { lists: true, originalFails: ['mset'] }, () =>
    keyvOn(new KeyvRedis4(rootNodes())),
  );
  compareOn('@keyv/redis 5', { lists: true }, () => keyvOn(new KeyvRedis5(rootNodes())));
  compareOn('@keyv/valkey', { lists: true, originalFails: ['clear', 'mget'] }, () =>
    keyvOn(new KeyvValkey(new (load('iovalkey').Cluster)(nodes()), { useRedisSets: false })),
  );
  compareOn('cache-manager-redis-yet', { lists: false, originalFails: ['mget'] }, async () =>
    adapted(await redisYet.redisClusterStore(rootNodes())),
  );
  // Its `reset` empties one node, picked at random.
  compareOn(
    'cache-manager-ioredis-yet',
    { lists: false, originalFails: ['mget'], unpredictable: ['clear'] },
    async () => adapted(await ioredisYet.redisStore({ clusterConfig: { nodes: nodes() } })),
  );
});
