export { type RedisBusOptions, redisBus } from './bus.js';
export type { RedisClientLike, RedisTarget } from './connection/target.js';
export { type RedisStoreOptions, redisStore } from './store.js';
