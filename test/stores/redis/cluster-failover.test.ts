import { expect, it, onTestFinished } from 'vitest';
import { tagFor } from '../../../src/stores/redis/slots.js';
import { until } from '../../support/async.js';
import { addClusterReplica, startRedisCluster } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';
import { openCache, uniqueName } from './harness.js';

describeWith('redis-server', 'caches on a cluster whose only listed root', () => {
  it.each(['kill', 'freeze'])(
    'is lost (%s) go on with its replica, and keep a delete made meanwhile',
    { timeout: 60_000 },
    async (fault) => {
      const cluster = await startRedisCluster();
      onTestFinished(() => cluster.stop());
      const [primary] = cluster.nodes;
      const replica = await addClusterReplica(cluster, primary);
      const namespace = uniqueName();
      const [writer, reader] = [0, 1].map(() =>
        openCache({ rootNodes: [{ url: primary.url }] }, namespace, { storeTimeout: 500 }),
      );
      const [kept, deleted] = ['kept', 'deleted'].map((name) => `{${tagFor(0)}}${name}`);
      await Promise.all([writer.ready(), reader.ready()]);
      for (const key of [kept, deleted]) await until(() => writer.set(key, 1, { strict: true }));
      await until(async () => (await replica.command('DBSIZE')) === 2);
      await until(() => reader.get(deleted));

      await primary[fault]();
      await writer.del(deleted);
      expect(await writer.wrap(`{${tagFor(0)}}other`, () => 'loaded')).toBe('loaded');

      await until(async () => (await reader.get(kept)) === 1, 30_000);
      await until(async () => (await replica.command('DBSIZE')) === 1, 30_000);
      await until(async () => (await reader.get(deleted)) === undefined);
      await until(() => writer.set(kept, 2, { strict: true }));
      await until(async () => (await reader.get(kept)) === 2);
    },
  );
});
