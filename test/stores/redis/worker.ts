// One process of a fleet. It runs the jobs that its parent sends, and answers each.
import { createCache, memoryStore } from '../../../src/index.js';
import { redisStore } from '../../../src/stores/redis/index.js';
import { pause } from '../../support/async.js';

const cache = createCache({
  stores: [memoryStore(), redisStore(JSON.parse(process.argv[2]))],
  storeTimeout: 5000,
  leaseTtl: 1000,
});
const many = (count, call) => Promise.all(Array.from({ length: count }, call));

const jobs = {
  /** `callers` calls at once, with a loader that takes `ms` and gives this process's id. */
  wrap: (key, callers, ms, options) =>
    many(callers, () =>
      cache.wrap(
        key,
        async () => {
          process.send({ loading: key });
          await pause(ms);
          return process.pid;
        },
        options,
      ),
    ),
  call: (method, callers, ...args) => many(callers, () => cache[method](...args)),
};

process.on('message', async ({ id, job, args }) => {
  process.send({ id, result: await jobs[job](...args) });
});
process.on('disconnect', () => cache.disconnect());
await cache.ready();
process.send({ ready: true });
