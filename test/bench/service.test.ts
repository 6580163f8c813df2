import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { Report } from '../../bench/harness/report.js';
import { makeRow } from '../../bench/harness/rows.js';
import { costOf } from '../../bench/service/costs.js';
import { advantage } from '../../bench/service/ratios.js';
import { keepConnection, readAfter, readBefore } from '../../bench/service/redis-meter.js';
import { judgeCosts, reportCosts } from '../../bench/service/results.js';
import { createTurns } from '../../bench/service/turns.js';
import { verify } from '../../bench/service/verify.js';
import { until } from '../support/async.js';
import { startRedis } from '../support/servers.js';
import { describeWith } from '../support/suites.js';

afterEach(() => vi.restoreAllMocks());

/** Each round is the process's CPU time and Redis's. */
const cost = (name, ...rounds) =>
  costOf(
    name,
    rounds.map(([processCpu, redisCpu = 0]) => ({ processCpu, redisCpu, rate: 1, p99: 1 })),
  );

describe('the ratios of a service', () => {
  const costs = [
    cost('tierkeep', [22.99, 17.01]),
    cost('tierkeep/non-blocking', [10, 10]),
    cost('cache-manager/fastest', [70, 10]),
    cost('cacheable/fastest', [50, 10]),
    cost('cacheable/non-blocking', [5, 5]),
    cost('bare', [1, 1]),
  ];

  function printed(print) {
    const log = vi.spyOn(console, 'log').mockImplementation(() => {});
    const report = new Report(undefined);
    print(report);
    report.finish();
    return log.mock.calls.join('\n').replace(/ +/g, ' ');
  }

  it('are worked out round by round', () => {
    // The medians are 20 and 90.
    expect(advantage(cost('a', [10], [20], [50]), cost('b', [20], [90], [100]))).toBe(2);
  });

  it('never put each of two ahead of the other', () => {
    const [a, b] = [cost('a', [10], [40]), cost('b', [80], [20])];
    expect([advantage(a, b), advantage(b, a)]).toEqual([2, 0.5]);
  });

  it('leave out a round in which noise took a cost to zero or below', () => {
    expect(advantage(cost('a', [0], [-1], [10]), cost('b', [5], [5], [30]))).toBe(3);
    expect(advantage(cost('a', [10]), cost('b', [-1]))).toBeNaN();
  });

  it('compare like with like', () => {
    const table = printed((report) => reportCosts(report, costs, cost('no cache', [1])));
    expect(table).toContain(
      "blocking peer | To the best non-blocking peer | Redis over cache-manager's",
    );
    expect(table).toMatch(/^\| tierkeep \|.*\| 1.50x \| \| 1.71x \|/m);
    expect(table).toMatch(/^\| tierkeep\/non-blocking \|.*\| \| 0.50x \| 1.00x \|/m);
  });

  it("are judged against the best blocking peer, and Redis's share against its ceiling", () => {
    const target = { contender: 'tierkeep', ratio: 1.2, redisAtMost: 1.7 };
    const targets = printed((report) => judgeCosts(report, 'miss', costs, target));
    expect(targets).toContain('tierkeep over cacheable/fastest | 1.2x | 1.50x | met |');
    expect(targets).toContain('over cache-manager/fastest | at most 1.7x | 1.71x | MISSED |');
  });
});

it('serves requests only in a turn, which ends once every connection waits again', async () => {
  const served = [];
  const turns = createTurns(2, (request) => served.push(request));
  for (const request of ['a', 'b']) turns.arrive(request);
  await turns.allHeld();
  expect(served).toEqual([]);

  const ended = vi.fn();
  const turn = turns.take(1).then(ended);
  turns.arrive('c');
  await until(() => served.length === 3);
  expect(ended).not.toHaveBeenCalled();
  await until(() => {
    turns.arrive('later');
    return ended.mock.calls.length > 0;
  });
  await turn;
  turns.arrive('held');
  expect(served).not.toContain('held');
});

describeWith('redis-server', "the checks of a service's Redis", () => {
  const tally = { first: 7, requests: 2, loads: 0, commands: 2, keyHits: 0 };
  const row = (id) => JSON.stringify({ value: makeRow(id) });

  async function redisWith(entries) {
    const server = await startRedis();
    onTestFinished(() => server.stop());
    const node = await keepConnection(server.url);
    for (const [key, value] of Object.entries(entries)) await node.command('SET', key, value);
    return node;
  }

  it('pass the rows of a turn, and delete those alone', async () => {
    const node = await redisWith({ 'a:user:7': row(7), 'a:user:8': row(8), own: '1' });
    await verify('set', 'a', [node], tally);
    expect(await node.command('KEYS', '*')).toEqual(['own']);
  });

  it.each([
    ['a missing row', {}],
    ['a lease in place of a row', { 'user:8': 'lease' }],
    ["another key's row", { 'user:8': row(7) }],
    ["an earlier turn's row", { 'user:6': row(6) }],
    ['one row stored twice', { 'b:user:7': row(7) }],
  ])('fail on %s', async (_, entries) => {
    const node = await redisWith({ 'user:7': row(7), ...entries });
    await expect(verify('set', 'a', [node], tally)).rejects.toThrow('a left 1 of its 2 rows');
  });

  it('count a write that comes after the last answer', async () => {
    const node = await redisWith({});
    const before = await readBefore([node]);
    const rest = vi.fn().mockImplementationOnce(() => node.command('SET', 'late', '1'));
    expect((await readAfter([node], rest)).commands - before.commands).toBe(1);
  });

  it('count no command of their own, and open no connection', async () => {
    const node = await redisWith({});
    const opened = async () => /total_connections_received:\d+/.exec(await node.command('INFO'))[0];
    const connections = await opened();
    const before = await readBefore([node]);
    await node.command('GET', 'k');
    expect((await readAfter([node], async () => {})).commands - before.commands).toBe(1);
    expect(await opened()).toBe(connections);
  });
});
