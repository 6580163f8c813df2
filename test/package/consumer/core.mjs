// Runs where no optional peer is installed, so loading a framework would throw.
import assert from 'node:assert/strict';
import { loaders, require } from './load.mjs';

const format = process.argv[2];
const load = loaders[format];
// The client is CommonJS, so it shows here however it was loaded.
const hasRedisClient = () => Object.keys(require.cache).some((file) => file.includes('@redis'));

for (const peer of Object.keys(require('tierkeep/package.json').peerDependencies)) {
  assert.throws(() => require.resolve(peer), { code: 'MODULE_NOT_FOUND' });
}

const { ArgumentError, CacheManager, createCache, memoryStore } = await load('tierkeep');
const cache = createCache({ stores: [memoryStore({ max: 10 })], ttl: '1m' });
assert.ok(cache instanceof CacheManager);
assert.equal(await cache.wrap('key', () => 'loaded'), 'loaded');
assert.equal(await cache.wrap('key', () => 'loaded again'), 'loaded');
await cache.disconnect();
assert.equal(hasRedisClient(), false, 'the root entry point loaded a Redis client');

// Each store throws the root's class, not a copy of its own.
const misspelt = { namespcae: 'shop' };
const { redisStore } = await load('tierkeep/redis');
assert.throws(() => redisStore('redis://127.0.0.1:1', misspelt), ArgumentError);
const { sqliteStore } = await load('tierkeep/sqlite');
assert.throws(() => sqliteStore(':memory:', misspelt), ArgumentError);
assert.equal(hasRedisClient(), true, 'the check above cannot see the Redis client');

console.log(`The root and the stores that need no peer work by ${format}.`);
