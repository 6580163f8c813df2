import { ok } from 'node:assert/strict';
import { join } from 'node:path';
import { pause, until } from '../../test/support/async.js';
import { removeFolder, temporaryFolder } from '../../test/support/servers/process.js';
import type { Benchmark } from '../harness/benchmark.js';
import { together } from '../harness/loop.js';
import { count, duration, median, percent, percentile, sum } from '../harness/numbers.js';
import { type Testbed, withTestbed } from '../harness/testbed.js';
import type { create } from './worker.js';

const READERS = 3;
const TARGET_DELAY = 100;
const TARGET_IDLE = 0.01;

async function measure(testbed: Testbed, path: string, deletes: number, idleTime: number) {
  const start = () => testbed.worker<typeof create>('sqlite-bus/worker', { path });
  const writer = await start();
  const readers = await together(READERS, start);
  const ask = <T>(question: (reader: typeof writer) => Promise<T>) =>
    Promise.all(readers.map(question));
  const allHeard = async () =>
    (await ask((reader) => reader.call('heard'))).every(({ size }) => size === deletes);
  const keys = Array.from({ length: deletes }, (_, at) => `k${at}`);
  await writer.call('fill', keys);
  await until(allHeard);
  await ask((reader) => reader.call('hold', keys));
  const held = async () => sum(await ask((reader) => reader.call('held', keys)));
  ok((await held()) === READERS * deletes, 'The readers hold no copies to drop.');

  const calledAt = new Map<string, number>();
  for (const key of keys) {
    calledAt.set(key, await writer.call('del', key));
    // At random, so that the deletes fall at every moment between two polls.
    await pause(Math.random() * 10);
  }
  await until(allHeard).catch(() => false);
  const heard = await ask((reader) => reader.call('heard'));
  const delays = heard.flatMap((times) =>
    [...times].map(([key, at]) => at - (calledAt.get(key) ?? 0)),
  );

  const before = await ask((reader) => reader.call('cpuTime'));
  await pause(idleTime);
  const after = await ask((reader) => reader.call('cpuTime'));
  const idle = Math.max(...after.map((time, at) => (time - (before[at] ?? 0)) / idleTime));
  return { delays, stale: await held(), idle };
}

export const sqliteBus: Benchmark = {
  summary: 'how soon a delete reaches three other workers on one SQLite file, and their idle CPU',
  workloads: [],
  contenders: ['tierkeep'],

  async run(bench) {
    const { options, report } = bench;
    const [deletes, idleTime] = options.quick ? [30, 500] : [2000, 30_000];
    report.heading('Four workers on one SQLite file (sqlite-bus)');
    const folder = temporaryFolder('sqlite-bus');
    const { delays, stale, idle } = await withTestbed(bench, 'sqlite-bus', (testbed) =>
      measure(testbed, join(folder, 'cache.db'), deletes, idleTime),
    ).finally(() => removeFolder(folder));
    const p99 = percentile(delays, 0.99);
    report.table(
      ['Deletes', 'Heard', 'Stale', 'Delay, median', 'p99', 'Idle CPU of a worker'],
      [
        [
          ...[deletes, delays.length, stale].map(count),
          ...[median(delays), p99].map(duration),
          percent(idle),
        ],
      ],
      0,
    );
    report.none('sqlite-bus: copies left', stale);
    report.target(
      'sqlite-bus: p99 of the delay',
      `under ${TARGET_DELAY} ms`,
      duration(p99),
      p99 < TARGET_DELAY,
    );
    report.target(
      'sqlite-bus: idle CPU',
      `under ${percent(TARGET_IDLE)}`,
      percent(idle),
      idle < TARGET_IDLE,
    );
  },
};
