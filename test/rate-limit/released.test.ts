import Database from 'libsql';
import { expect, onTestFinished, test } from 'vitest';
import { redisStore } from '../../src/stores/redis/index.js';
import { sqliteStore } from '../../src/stores/sqlite/index.js';
import { loadReleased } from '../released/build.js';
import { pause } from '../support/async.js';
import { startRedis } from '../support/servers.js';
import { describeWith } from '../support/suites.js';
import { ALGORITHMS, admitted, limiterFor } from './support.js';

async function expectShared(released, theirStore, ourStore) {
  for (const algorithm of ALGORITHMS) {
    const options = { name: algorithm, algorithm, limit: 5, window: '1h', refusalTtl: 0 };
    const theirs = released.createRateLimiter({
      ...options,
      store: theirStore,
      storeTimeout: '20s',
    });
    onTestFinished(() => theirs.disconnect());
    const ours = limiterFor({ ...options, store: ourStore });

    const of = await ours.consume('k', { detailed: true });
    for (let call = 0; call < 2; call++) await pause(2).then(() => theirs.consume('k'));
    await ours.refund('k', { of });
    expect(await admitted(theirs, 'k', 5)).toBe(3);

    await ours.consume('k', { blockDuration: '1d' });
    await theirs.block('other', '1d');
    for (const result of [await theirs.consume('k'), await ours.consume('other')]) {
      expect(result.retryAfter).toBeGreaterThan(86_000_000);
    }
    await theirs.reset('k');
    expect(await admitted(ours, 'k', 9)).toBe(5);
  }
}

test('the released version shares refunds and blocks on SQLite', async () => {
  const released = await loadReleased();
  const database = new Database(':memory:');
  await expectShared(released, released.sqliteStore(database), sqliteStore(database));
}, 120_000);

describeWith('redis-server', 'on Redis', () => {
  test('the released version shares refunds and blocks', async () => {
    const [released, server] = await Promise.all([loadReleased(), startRedis()]);
    onTestFinished(() => server.stop());
    await expectShared(released, released.redisStore(server.url), redisStore(server.url));
  }, 120_000);
});
