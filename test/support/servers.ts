// Real servers on free loopback ports. The benchmarks use them too, so nothing here imports vitest.
export { freePort } from './ports.js';
export { type MemcachedServer, startMemcached } from './servers/memcached.js';
export { startNats } from './servers/nats.js';
export { startPostgres } from './servers/postgres.js';
export type { Server } from './servers/process.js';
export { startRabbit } from './servers/rabbitmq.js';
export {
  addClusterNode,
  addClusterReplica,
  moveSlots,
  type RedisCluster,
  type RedisSentinel,
  type RedisServer,
  removeClusterNode,
  startRedis,
  startRedisCluster,
  startRedisSentinel,
  startRedisTls,
} from './servers/redis.js';
export { startTwemproxy } from './servers/twemproxy.js';
