import Database from 'libsql';
import { describe, expect, onTestFinished, test } from 'vitest';
import { PAIRS } from '../released/versions.js';
import { pause } from '../support/async.js';
import { startRedis } from '../support/servers.js';
import { describeWith } from '../support/suites.js';
import { ALGORITHMS, admitted } from './support.js';

async function expectShared({ first, versions }, storeOf) {
  const stores = versions.map(storeOf);
  // a00d7d6 can neither refund a given call nor block in `consume`.
  const isBasic = first === 'a00d7d6';
  for (const algorithm of ALGORITHMS) {
    const options = { name: algorithm, algorithm, limit: 5, window: '1h', refusalTtl: 0 };
    const [a, b] = versions.map((version, index) => {
      const store = stores[index];
      const limiter = version.createRateLimiter({ ...options, store, storeTimeout: '20s' });
      onTestFinished(() => limiter.disconnect());
      return limiter;
    });

    const of = await a.consume('k', isBasic ? {} : { detailed: true });
    for (let call = 0; call < 2; call++) await pause(2).then(() => b.consume('k'));
    await a.refund('k', isBasic ? {} : { of });
    expect(await admitted(b, 'k', 5)).toBe(3);

    await (isBasic ? a.block('k', '1d') : a.consume('k', { blockDuration: '1d' }));
    await b.block('other', '1d');
    for (const result of [await b.consume('k'), await a.consume('other')]) {
      expect(result.retryAfter).toBeGreaterThan(86_000_000);
    }
    await b.reset('k');
    expect(await admitted(a, 'k', 9)).toBe(5);
  }
}

describe.each(PAIRS)('$first, then $second', (pair) => {
  test('share refunds and blocks on SQLite', async () => {
    const database = new Database(':memory:');
    await expectShared(pair, (version) => version.sqliteStore(database));
  }, 120_000);

  describeWith('redis-server', 'on Redis', () => {
    test('share refunds and blocks', async () => {
      const server = await startRedis();
      onTestFinished(() => server.stop());
      await expectShared(pair, (version) => version.redisStore(server.url));
    }, 120_000);
  });
});
