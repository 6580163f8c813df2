// A benchmark checks its own work and fails if it is wrong. These tests add checks of its counts.
import { expect, it, vi } from 'vitest';
import { describeWith } from '../support/suites.js';
import { numberIn, quickBench, TIMEOUT } from './run.js';

vi.setConfig({ testTimeout: TIMEOUT });

function talliesIn(output: string) {
  const lines = output.matchAll(/In all: (\S+) calls, (\S+) loads, (\S+) Redis commands/g);
  return Array.from(lines, (line) => {
    const [calls = 0, loads, commands] = line.slice(1).map(numberIn);
    expect(calls).toBeGreaterThan(0);
    return { calls, loads, commands };
  });
}

describeWith('redis-server', 'quick runs of the benchmarks that use Redis', () => {
  it('speed: a memory hit, tagged or not, makes no Redis call, and a Redis hit no load', async () => {
    const { stdout, rowsWith } = await quickBench(
      '--workload tiered-hit --workload redis-hit-1 --contender tierkeep',
    );
    const [inMemory, inRedis] = talliesIn(stdout);
    const names = rowsWith('Median').map((row) => row.Contender);
    expect(names).toEqual(['tierkeep', 'tierkeep/tagged', 'tierkeep', 'tierkeep/keyv']);
    expect(inMemory).toMatchObject({ loads: 0, commands: 0 });
    expect(inRedis).toMatchObject({ loads: 0, commands: inRedis.calls });
  });

  it('speed: every contender loads each cold key once', async () => {
    const { stdout, rowsWith } = await quickBench('--workload cold');
    const [{ calls, loads }] = talliesIn(stdout);
    expect(rowsWith('Median')).toHaveLength(11);
    expect(loads).toBe(calls);
  });

  it.each([
    ['service-hit', 'cacheable/fastest'],
    ['service-miss', 'cache-manager/fastest'],
    ['service-set', 'bentocache/fastest'],
    ['cluster-hit', 'cache-manager/fastest'],
    ['cluster-miss', 'bentocache/fastest'],
    ['cluster-set', 'cacheable/non-blocking'],
    ['service-limiter', 'rate-limiter-flexible/fastest'],
  ])('service: measures %s beside %s and a server with no cache', async (workload, peer) => {
    const { rowsWith } = await quickBench(
      `service --workload ${workload} --contender tierkeep --contender ${peer}`,
    );
    const rows = rowsWith('Together');
    const names = rows.map((row) => row.Contender);
    expect(names.slice(-2)).toEqual([peer, 'no cache']);
    expect(names.includes('tierkeep/keyv')).toBe(workload !== 'service-limiter');
    expect(names.includes('tierkeep/non-blocking')).toBe(/miss|set/.test(workload));
    expect(names).not.toContain('tierkeep/aa4a365');
    for (const row of rows) expect(numberIn(row['Requests a second'])).toBeGreaterThan(0);
    for (const row of rows.slice(0, -1)) expect(numberIn(row.Redis)).toBeGreaterThan(0);
  });

  it('service: runs the release when it is named', async () => {
    const { rowsWith } = await quickBench(
      'service --workload service-miss --contender tierkeep/aa4a365',
    );
    expect(rowsWith('To the release').map((row) => row.Contender)).toEqual([
      'tierkeep/aa4a365',
      'no cache',
    ]);
  });

  it('outage: no call fails and no deleted value comes back', async () => {
    const { rowsWith } = await quickBench('outage --contender tierkeep');
    const [row] = rowsWith('Recovery');
    expect(row).toMatchObject({ Failed: '0', 'Deleted and back': '0', Unhandled: '0' });
    expect(numberIn(row.Calls)).toBeGreaterThan(2000);
  });

  it('fleet: a stampede loads once, nothing stays stale, and only writes are broadcast', async () => {
    const { rowsWith } = await quickBench('fleet --contender tierkeep');
    expect(rowsWith('Stale')).toMatchObject([{ 'Loads per stampede': '1', Stale: '0' }]);
    const costs = rowsWith('Other processes');
    expect(costs.map((row) => row['Other processes'])).toEqual(['0', '2']);
    for (const row of costs) expect(numberIn(row['Messages published'])).toBeGreaterThan(0);
    expect(rowsWith('Traffic')[0]).toMatchObject({ Calls: '2,000', Messages: '0' });
    for (const row of rowsWith('Per write')) expect(numberIn(row.Alone)).toBeGreaterThan(0);
    expect(rowsWith('Call in a service')).toHaveLength(1);
    expect(rowsWith('Slowest')).toMatchObject([{ Calls: '30' }]);
    expect(rowsWith('Lost')).toMatchObject([{ Failed: '0', Lost: '0' }]);
  });

  it('limiter: both libraries count every request, in memory and on Redis', async () => {
    const names = ['tierkeep/fixed-window', 'rate-limiter-flexible/fastest'];
    const { rowsWith } = await quickBench(`limiter --contender ${names.join(' --contender ')}`);
    expect(rowsWith('Median').map((row) => row.Contender)).toEqual([...names, ...names]);
  });

  it('memory: measures the heap, each kind of removal and each batch', async () => {
    const { rowsWith } = await quickBench('memory --contender tierkeep/default');
    expect(numberIn(rowsWith('Newly filled')[0]['Newly filled'])).toBeGreaterThan(0);
    expect(rowsWith('Operation')).toHaveLength(8);
    expect(rowsWith('Per key')).toHaveLength(24);
  });
});
