import { once } from 'node:events';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { deferred, forkScript, until } from '../../support/async.js';
import { startRedis, startRedisCluster, startRedisSentinel } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';

const LAYOUTS = {
  'one Redis': async () => {
    const server = await startRedis();
    return { target: server.url, primaries: [server], stop: () => server.stop() };
  },
  'a cluster': async () => {
    const { rootNodes, nodes, stop } = await startRedisCluster();
    return { target: { rootNodes }, primaries: nodes, stop };
  },
  'a Redis behind sentinels': async () => {
    const { name, sentinelRootNodes, primary, stop } = await startRedisSentinel();
    return { target: { name, sentinelRootNodes }, primaries: [primary], stop };
  },
};

for (const [name, start] of Object.entries(LAYOUTS)) {
  describeWith('redis-server', `processes that share ${name}`, () => fleetSuite(start));
}

function fleetSuite(start) {
  let server;
  let workers = [];
  const loads = [];
  const loadersOf = (key) => loads.filter((load) => load.key === key).map(({ pid }) => pid);

  async function startWorker() {
    const child = forkScript(new URL('./worker.ts', import.meta.url), [
      JSON.stringify(server.target),
    ]);
    const answers = [];
    child.on('message', ({ id, result, loading }) => {
      if (loading) loads.push({ key: loading, pid: child.pid });
      answers[id]?.resolve(result);
    });
    await once(child, 'message');
    function run(job, ...args) {
      child.send({ id: answers.push(deferred()) - 1, job, args });
      return answers.at(-1).promise;
    }
    return { child, run };
  }
  const runAll = async (...job) =>
    (await Promise.all(workers.map(({ run }) => run(...job)))).flat();

  beforeAll(async () => {
    server = await start();
    workers = await Promise.all(Array.from({ length: 4 }, startWorker));
  });
  afterAll(async () => {
    for (const { child } of workers) child.kill('SIGKILL');
    await server.stop();
  });

  it.each([
    ['a stampede', 50],
    ['a load that outlasts its lease', 2500],
  ])('load once in %s', async (key, ms) => {
    const results = await runAll('wrap', key, 25, ms);
    expect(loadersOf(key)).toHaveLength(1);
    expect(results).toEqual(Array(100).fill(loadersOf(key)[0]));
  });

  it('refresh once', async () => {
    await workers[0].run('call', 'set', 1, 'aging', 'old', '1m');
    await runAll('wrap', 'aging', 25, 300, { ttl: '1h', refreshThreshold: '2m' });
    await until(async () => !(await runAll('call', 'get', 1, 'aging')).includes('old'));
    expect(loadersOf('aging')).toHaveLength(1);
  });

  it('add, take and count atomically, also after a flush of the scripts', async () => {
    for (const node of server.primaries) await node.command('SCRIPT', 'FLUSH');
    expect((await runAll('call', 'add', 25, 'once', 'prize')).filter(Boolean)).toEqual([true]);
    expect((await runAll('call', 'take', 25, 'once')).filter(Boolean)).toEqual(['prize']);
    expect(new Set(await runAll('call', 'increment', 25, 'count')).size).toBe(100);
    const asked = server.primaries.map((node) => node.command('GET', 'tierkeep::count'));
    expect(await Promise.any(asked)).toBe('{"value":100}');
  });

  it('take over from a holder that is killed', async () => {
    const holder = workers.pop();
    void holder.run('wrap', 'orphan', 1, 60_000);
    await until(() => loadersOf('orphan').length === 1);
    const waiting = runAll('wrap', 'orphan', 25, 50);
    holder.child.kill('SIGKILL');
    const results = await waiting;
    expect(loadersOf('orphan')).toHaveLength(2);
    expect(results).toEqual(Array(75).fill(loadersOf('orphan')[1]));
  });
}
