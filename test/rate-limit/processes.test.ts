import { once } from 'node:events';
import Database from 'libsql';
import { expect, onTestFinished, test } from 'vitest';
import { redisStore } from '../../src/stores/redis/index.js';
import { sqliteStore } from '../../src/stores/sqlite/index.js';
import { forkScript } from '../support/async.js';
import { startRedis, startRedisCluster } from '../support/servers.js';
import { describeWith } from '../support/suites.js';
import { ALGORITHMS, admitted, databasePath, limiterFor } from './support.js';

const SLOW = 60_000;

/** Four processes make 250 attempts each at a limit of 100, for each algorithm, and then exit. */
async function expectExactRace(store) {
  const script = new URL('./contender.ts', import.meta.url);
  const argument = JSON.stringify({ ...store, algorithms: ALGORITHMS });
  const children = [1, 2, 3, 4].map(() => forkScript(script, [argument]));
  onTestFinished(() => {
    for (const child of children) child.kill('SIGKILL');
  });
  const exits = Promise.all(children.map((child) => once(child, 'exit')));
  const messages = () =>
    Promise.all(children.map(async (child) => (await once(child, 'message'))[0]));
  for (const _ of ALGORITHMS) {
    await messages();
    for (const child of children) child.send('go');
  }
  const reports = await messages();

  const totals = (count) =>
    ALGORITHMS.map((_, at) => reports.reduce((sum, { stats }) => sum + stats[at][count], 0));
  expect(totals('allowed')).toEqual([100, 100, 100, 100]);
  expect(totals('refused')).toEqual([900, 900, 900, 900]);
  expect(totals('storeErrors')).toEqual([0, 0, 0, 0]);
  expect(reports.map((report) => report.waiter)).toEqual(Array(4).fill('LIMITER_CLOSED'));
  expect(await exits).toEqual(Array(4).fill([0, null]));
}

test('four processes on SQLite admit exactly 100, and it outlives them', {
  timeout: SLOW,
}, async () => {
  const sqlite = databasePath();
  await expectExactRace({ sqlite });
  const store = sqliteStore(new Database(sqlite));
  const limiter = limiterFor({ name: 'sliding-window', store, limit: 101, window: '1d' });
  expect(limiter.exactAcrossProcesses).toBe(true);
  expect(await admitted(limiter, 'k', 5)).toBe(1);
});

describeWith('redis-server', 'four processes admit exactly 100', () => {
  test('on Redis', { timeout: SLOW }, async () => {
    const server = await startRedis();
    onTestFinished(() => server.stop());
    await expectExactRace({ redis: server.url });
  });

  test('on Redis Cluster, over whose nodes the keys spread', { timeout: SLOW }, async () => {
    const { rootNodes, nodes, stop } = await startRedisCluster();
    onTestFinished(stop);
    await expectExactRace({ redis: { rootNodes } });

    const rules = ALGORITHMS.map((algorithm) => ({
      name: algorithm,
      algorithm,
      limit: 2,
      window: '1d',
    }));
    const limiter = limiterFor({ name: '{api}', store: redisStore({ rootNodes }), rules });
    const keys = Array.from({ length: 120 }, (_, at) => (at % 2 ? `{same}${at}` : `client-${at}`));
    const counts = await Promise.all(keys.map((key) => admitted(limiter, key, 3)));
    expect(counts).toEqual(keys.map(() => 2));
    expect(limiter.exactAcrossProcesses).toBe(true);
    expect(limiter.stats().storeErrors).toBe(0);
    for (const node of nodes) expect(await node.command('DBSIZE')).toBeGreaterThan(20);
  });
});
