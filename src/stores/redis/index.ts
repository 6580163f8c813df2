export { type RedisBusOptions, redisBus } from './bus.js';
export type { RedisHostOptions } from './connection/ioredis.js';
export type { IoRedisClientLike, RedisClientLike, RedisTarget } from './connection/target.js';
export { type RedisStoreOptions, redisStore } from './store.js';
