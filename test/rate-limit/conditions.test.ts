import Database from 'libsql';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { createCache } from '../../src/index.js';
import { redisStore } from '../../src/stores/redis/index.js';
import { sqliteStore } from '../../src/stores/sqlite/index.js';
import { pause, settle } from '../support/async.js';
import { plainKeyv } from '../support/keyv.js';
import { startLinkProcess } from '../support/link.js';
import { startRedis } from '../support/servers.js';
import { describeWith } from '../support/suites.js';
import { admitted, databasePath, interceptScripts, limiterFor } from './support.js';

/** With the default `storeTimeout`, which is what these tests are about. */
const limiterOn = (store) =>
  limiterFor({ store, limit: 100, window: '1h', storeTimeout: undefined });

async function expectExactBurst(store) {
  const limiter = limiterOn(store);
  const errors = new Set();
  limiter.on('error', (error) => errors.add(error.message));
  const count = await admitted(limiter, 'k', 30_000);
  expect([count, ...errors]).toEqual([100]);
  expect(limiter.stats()).toMatchObject({ refused: 29_900, storeErrors: 0 });
}

test('30,000 calls at once admit the limit on SQLite', () =>
  expectExactBurst(sqliteStore(new Database(databasePath()))));

test('30,000 calls at once admit the limit on a Keyv', () => expectExactBurst(plainKeyv()));

describeWith('redis-server', 'a limiter on a healthy Redis', () => {
  let server: Awaited<ReturnType<typeof startRedis>>;
  beforeAll(async () => {
    server = await startRedis();
  });
  afterAll(() => server.stop());

  async function storeBehind(shape) {
    const link = await startLinkProcess(server.port, shape);
    onTestFinished(() => link.stop());
    return redisStore(`redis://127.0.0.1:${link.port}`);
  }

  test('admits the limit of 30,000 calls that are its first', () =>
    expectExactBurst(redisStore(server.url)));

  test('admits a first burst on 30,000 keys', async () => {
    const limiter = limiterOn(redisStore(server.url));
    await Promise.all(Array.from({ length: 30_000 }, (_, key) => limiter.consume(key)));
    expect(limiter.stats()).toMatchObject({ allowed: 30_000, storeErrors: 0 });
  });

  test('admits the limit on a slow link', async () =>
    expectExactBurst(await storeBehind({ roundTrip: 50, bytesPerSecond: 1_000_000 })));

  test('degrades no call beside a 10 MB write and reply at 12.5 MB/s', async () => {
    const store = await storeBehind({ bytesPerSecond: 12_500_000 });
    const cache = createCache({ stores: [store], storeTimeout: '20s' });
    onTestFinished(() => cache.disconnect());
    const limiter = limiterOn(store);
    let done = false;
    const read = cache
      .set('large', 'x'.repeat(10_000_000))
      .then(() => cache.get<string>('large'))
      .finally(() => {
        done = true;
      });
    const calls = [];
    for (; !done; await pause(20)) calls.push(limiter.consume('k'));
    await Promise.all(calls);
    expect((await read)?.length).toBe(10_000_000);
    expect(limiter.stats().storeErrors).toBe(0);
  });

  test('degrades no call, from the first, while each turn blocks for 600 ms', async () => {
    const limiter = limiterOn(redisStore(server.url));
    const lock = new Int32Array(new SharedArrayBuffer(4));
    let blocker = setImmediate(function block() {
      Atomics.wait(lock, 0, 0, 600);
      blocker = setImmediate(block);
    });
    const counts = [await admitted(limiter, 'k', 60), await admitted(limiter, 'k', 60)];
    clearImmediate(blocker);
    expect(counts).toEqual([60, 40]);
    expect(limiter.stats().storeErrors).toBe(0);
  }, 60_000);

  test('sends calls that come in ticks of their own together, and a lone one at once', async () => {
    const sizes = [];
    const store = interceptScripts(redisStore(server.url), (evaluate, source, keys, args) => {
      sizes.push(keys.length);
      return evaluate(source, keys, args);
    });
    const limiter = limiterFor({ store, limit: 100, window: '1h' });
    await limiter.consume('connect');
    await settle();
    const inOwnTick = (key) =>
      new Promise((resolve) => setImmediate(() => resolve(limiter.consume(key))));
    await Promise.all(Array.from({ length: 20 }, (_, key) => inOwnTick(key)));
    expect(sizes).toEqual([1, 1, 19]);
  });
});
