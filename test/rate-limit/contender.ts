// One of several processes that race for a limit. It ends by itself, or the test fails.
import { once } from 'node:events';
import Database from 'libsql';
import { createRateLimiter } from '../../src/rate-limit/index.js';
import { redisStore } from '../../src/stores/redis/index.js';
import { sqliteStore } from '../../src/stores/sqlite/index.js';

const { redis, sqlite, algorithms } = JSON.parse(process.argv[2]);
const store = redis ? redisStore(redis) : sqliteStore(new Database(sqlite), { busyTimeout: '20s' });
// A window so long that no permit comes back during the test.
const common = { store, limit: 100, window: '1d', storeTimeout: '20s' };
const limiters = algorithms.map((name) => createRateLimiter({ ...common, name, algorithm: name }));

for (const limiter of limiters) {
  await limiter.peek('k');
  process.send('ready');
  await once(process, 'message');
  // Spread over turns of the event loop, so that the processes' batches interleave.
  const calls = [];
  for (let call = 1; call <= 250; call++) {
    calls.push(limiter.consume('k'));
    if (call % 5 === 0) await new Promise(setImmediate);
  }
  await Promise.all(calls);
}
const waiter = limiters[0].acquire('k').catch((error) => error.code);
await limiters[0].peek('k');
await Promise.all(limiters.map((limiter) => limiter.disconnect()));
const report = { stats: limiters.map((limiter) => limiter.stats()), waiter: await waiter };
process.send(report, () => process.disconnect());
