import { expect, onTestFinished, test } from 'vitest';
import { redisStore } from '../../src/stores/redis/index.js';
import { slotOf } from '../../src/stores/redis/slots.js';
import { pause, until } from '../support/async.js';
import { slotsFrom } from '../support/servers/redis.js';
import { startRedis, startRedisCluster } from '../support/servers.js';
import { describeWith } from '../support/suites.js';
import { admitted, limiterFor } from './support.js';

const PREFIX = 'tierkeep::__tierkeep:limit:v1:api:';

/** A key on the primary at this place among the three. */
function keyOn(place: number): string {
  const keys = Array.from({ length: 100 }, (_, at) => `k${at}`);
  return keys.find((key) => Math.floor((slotOf(PREFIX + key) * 3) / 16_384) === place);
}

describeWith('redis-server', 'a limiter on a cluster that loses a primary', () => {
  test.each(['kill', 'freeze'])(
    'degrades only its keys after a %s, and then returns to them',
    async (fault) => {
      const { rootNodes, nodes, stop } = await startRedisCluster();
      onTestFinished(stop);
      const store = redisStore({ rootNodes });
      const limiter = limiterFor({ name: 'api', store, limit: 3, window: '1h', storeTimeout: 300 });
      const patient = limiterFor({ name: 'api', store, limit: 3, window: '1h' });
      const [kept, lost] = [keyOn(0), keyOn(1)];
      await patient.consume(kept, { cost: 2 });

      const lostId = await nodes[1].command('CLUSTER', 'MYID');
      await nodes[1][fault]();
      expect(await admitted(limiter, lost, 5)).toBe(3);
      for (let call = 0; call < 2; call++) {
        expect(await limiter.consume(lost)).toMatchObject({ allowed: false, degraded: true });
      }
      expect(limiter.stats().storeAvailable).toBe(false);
      const down = limiter.stats().nodes.filter((node) => !node.available);
      expect(limiter.stats().nodes).toHaveLength(3);
      expect(down).toEqual([{ name: `127.0.0.1:${nodes[1].port}`, available: false }]);
      const { storeErrors } = limiter.stats();
      // Long enough for several probes of the dead primary to fail.
      for (let round = 0; round < 10; round++) {
        const [healthy, dead] = await Promise.all([kept, lost].map((key) => limiter.peek(key)));
        expect([healthy.remaining, healthy.degraded, dead.degraded]).toEqual([1, undefined, true]);
        await pause(100);
      }
      expect(limiter.stats().storeErrors).toBe(storeErrors + 10);

      if (fault === 'freeze') nodes[1].thaw();
      else {
        for (const node of [nodes[0], nodes[2]]) await node.command('CLUSTER', 'FORGET', lostId);
        await nodes[0].command('CLUSTER', 'ADDSLOTS', ...slotsFrom(5461, 10_921));
      }
      await until(async () => !(await limiter.peek(lost)).degraded, 30_000);
      await until(() => limiter.stats().storeAvailable, 30_000);
      expect(await limiter.peek(kept)).toMatchObject({ remaining: 1 });
    },
    90_000,
  );
});

/** Two limiters, as in two processes, on 40 keys at once and before either has connected. */
async function expectExact(url: string) {
  const limiters = [1, 2].map(() =>
    limiterFor({ name: 'api', store: redisStore(url), limit: 10, window: '1h' }),
  );
  const keys = Array.from({ length: 40 }, (_, at) => `k${at}`);
  const counts = await Promise.all(
    keys.map((key) => Promise.all(limiters.map((limiter) => admitted(limiter, key, 15)))),
  );
  expect(counts.map(([first, second]) => first + second)).toEqual(keys.map(() => 10));
  const { retryAfter } = await limiters[0].peek('k0');
  expect(retryAfter).toBeGreaterThan(3_500_000);
  expect(retryAfter).toBeLessThanOrEqual(3_600_000);
  expect(limiters.map((limiter) => limiter.stats().storeErrors)).toEqual([0, 0]);
}

describeWith('redis-server', 'a limiter that is given a plain URL is exact', () => {
  test('on a cluster', async () => {
    const { nodes, stop } = await startRedisCluster();
    onTestFinished(stop);
    await expectExact(nodes[0].url);
  }, 60_000);

  test.each([
    ['answers CROSSSLOT and hides its shards', ['-cluster']],
    ['also refuses TIME', ['-cluster', '-time']],
  ])(
    'on an endpoint that %s',
    async (_, denied) => {
      const server = await startRedis({ args: ['--cluster-enabled', 'yes'] });
      onTestFinished(() => server.stop());
      await server.command('CLUSTER', 'ADDSLOTS', ...Array.from({ length: 16_384 }, (_, at) => at));
      await until(async () => /state:ok/.test(await server.command('CLUSTER', 'INFO')), 20_000);
      await server.command('ACL', 'SETUSER', 'default', ...denied);
      await expectExact(server.url);
    },
    60_000,
  );
});
