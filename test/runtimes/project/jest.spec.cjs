const tierkeep = require('tierkeep');
const { checksOf, redisChecksOf } = require('./checks.cjs');

const checks = checksOf(tierkeep);
// node-redis itself needs the global setImmediate, which jsdom lacks.
if (typeof window === 'undefined') {
  Object.assign(checks, redisChecksOf(tierkeep, require('tierkeep/redis')));
}
for (const [name, check] of Object.entries(checks)) test(name, check, 30_000);

test("follows Jest's fake timers", async () => {
  jest.useFakeTimers();
  const cache = tierkeep.createCache({ ttl: 1000, concurrency: 1, circuitBreaker: true });
  const load = jest.fn(() => 'value');
  const get = cache.memoize(load, { name: 'get' });
  const date = new Date();
  await get(date);
  await get(date);
  jest.advanceTimersByTime(1000);
  await get(date);
  expect(load).toHaveBeenCalledTimes(2);
  await cache.disconnect();
  jest.useRealTimers();
});
