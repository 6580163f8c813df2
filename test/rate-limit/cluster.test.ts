import { expect, onTestFinished, test } from 'vitest';
import { redisStore } from '../../src/stores/redis/index.js';
import { slotOf } from '../../src/stores/redis/slots.js';
import { until } from '../support/async.js';
import { startRedisCluster } from '../support/servers.js';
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
    'answers every call after a %s, and then returns to the counts that survived',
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
      expect(await limiter.peek(kept)).toMatchObject({ remaining: 3, degraded: true });

      if (fault === 'freeze') nodes[1].thaw();
      else {
        for (const node of [nodes[0], nodes[2]]) await node.command('CLUSTER', 'FORGET', lostId);
        await nodes[0].command('CLUSTER', 'ADDSLOTSRANGE', 5461, 10_921);
      }
      await until(async () => !(await limiter.peek(lost)).degraded, 30_000);
      const back = await until(async () => {
        const result = await limiter.peek(kept);
        return !result.degraded && result;
      }, 30_000);
      expect(back.remaining).toBe(1);
    },
    90_000,
  );
});
