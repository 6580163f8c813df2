import { ok } from 'node:assert/strict';
import { pause, until } from '../../test/support/async.js';
import type { Link } from '../../test/support/link.js';
import type { BenchContext, Benchmark } from '../harness/benchmark.js';
import { together } from '../harness/loop.js';
import { bytes, count, duration, median, percent, sumOf } from '../harness/numbers.js';
import { wantsWorkload } from '../harness/options.js';
import type { Report } from '../harness/report.js';
import { type Testbed, withTestbed } from '../harness/testbed.js';
import { audit, isHealthy, MAX_WAIT, type Member, PROCESSES } from './audit.js';
import { KINDS } from './catalog.js';
import { runDeploy } from './deploy.js';
import { FAULTS, type Fault, type Network } from './faults.js';
import type { create } from './worker.js';

const CYCLE = 15_000;
/** A shorter run is still compiling code and filling its memory tier. */
const SHORTEST_FOR_HEAP = 120_000;
const LEVEL_HEAP = 0.1;

/** Each cycle ends in an audit, or later writes would cover up what an earlier fault left stale. */
async function runCycle(fleet: Member[], network: Network, fault: Fault, ms: number) {
  const everyone = <T>(ask: (member: Member) => Promise<T>) => Promise.all(fleet.map(ask));
  await everyone((member) => member.call('start'));
  await pause(ms * 0.4);
  await fault.begin(network);
  await pause(ms * 0.5);
  await fault.end(network);
  await pause(ms * 0.1);
  const slowest = Math.max(...(await everyone((member) => member.call('stop'))));

  const recovered = await until(() => isHealthy(fleet), MAX_WAIT).catch(() => false);
  const audited = await audit(fleet);
  return {
    fault,
    recovered,
    slowest,
    ...audited,
    heaps: await everyone((member) => member.call('liveBytes')),
  };
}

async function measure(testbed: Testbed, ms: number) {
  const [redis, origin] = await Promise.all([testbed.redis(), testbed.redis()]);
  const links = await together(PROCESSES, () => testbed.link(redis.port));
  const fleet = await Promise.all(
    links.map(({ port }, member) =>
      testbed.worker<typeof create>('soak/worker', {
        contender: 'tierkeep',
        url: Object.assign(new URL(redis.url), { port }).href,
        directUrl: redis.url,
        originUrl: origin.url,
        member,
        members: PROCESSES,
      }),
    ),
  );

  const length = Math.max(FAULTS.length, Math.round(ms / CYCLE));
  const cycles = [];
  for (let n = 0; n < length; n++) {
    const network = { redis, links, victim: links[n % PROCESSES] as Link };
    cycles.push(await runCycle(fleet, network, FAULTS[n % FAULTS.length] as Fault, ms / length));
  }
  return { cycles, totals: await Promise.all(fleet.map((member) => member.call('totals'))) };
}

type Outcome = Awaited<ReturnType<typeof measure>>;

/** Gives the largest growth of a process from the second quarter of the run to the last. */
function reportHeap(report: Report, { cycles, totals }: Outcome): number {
  const quarters = totals.map((_, member) =>
    [0, 1, 2, 3].map((quarter) => {
      const part = cycles.filter((_, n) => Math.floor((n * 4) / cycles.length) === quarter);
      return median(part.map(({ heaps }) => heaps[member] ?? Number.NaN));
    }),
  );
  report.table(
    ['Heap', 'First quarter', 'Second', 'Third', 'Last'],
    quarters.map((heaps, member) => [`process ${member}`, ...heaps.map(bytes)]),
  );
  return Math.max(...quarters.map(([, second = 0, , last = 0]) => last / second - 1));
}

function reportCounts(report: Report, { cycles, totals }: Outcome): void {
  report.table(
    ['Fault', 'Times', 'Slowest read', 'Cached entries audited', 'Stale'],
    FAULTS.map((fault) => {
      const its = cycles.filter((cycle) => cycle.fault === fault);
      const slowest = duration(Math.max(...its.map((cycle) => cycle.slowest)));
      const audited = [its.flatMap(({ cached }) => cached), its.flatMap(({ stale }) => stale)];
      return [
        fault.name,
        count(its.length),
        slowest,
        ...audited.map(({ length }) => count(length)),
      ];
    }),
  );
  report.table(
    ['Process', 'Reads', 'Failed', 'Writes', 'Rejected', 'Breaker opened'],
    totals.map(({ reads, failed, writes, rejected, outages }, member) => [
      `process ${member}`,
      ...[reads, failed, writes, rejected, outages].map(count),
    ]),
  );
  const problems = [
    ...totals.flatMap(({ problems }, member) =>
      problems.map((text) => `process ${member}, ${text}`),
    ),
    ...cycles.flatMap(({ fault, stale }) =>
      stale.slice(0, 5).map((text) => `${fault.name}, ${text}`),
    ),
  ];
  if (problems.length > 0) report.text(problems.map((text) => `- ${text}`).join('\n'));
}

async function runFaults(bench: BenchContext): Promise<void> {
  const { options, report } = bench;
  const ms = (options.seconds ?? (options.quick ? 7.5 : 300)) * 1000;
  report.heading(`${duration(ms)} of load while Redis fails (soak)`);
  const outcome = await withTestbed(bench, 'soak', (testbed) => measure(testbed, ms));
  const { cycles, totals } = outcome;
  reportCounts(report, outcome);
  const growth = reportHeap(report, outcome);
  ok(sumOf(totals, 'outages') > 0, 'No process noticed a fault.');
  for (const kind of KINDS) {
    ok(
      cycles.some(({ cached }) => cached.includes(kind)),
      `No audit found a cached ${kind}.`,
    );
  }

  report.none('soak: failed reads', sumOf(totals, 'failed'));
  report.none("soak: reads older than the process's own write", sumOf(totals, 'old'));
  report.none('soak: calls that hung', sumOf(totals, 'hung'));
  report.none('soak: unhandled rejections', sumOf(totals, 'unhandled'));
  report.none('soak: faults with no recovery', cycles.filter((each) => !each.recovered).length);
  report.none('soak: stale entries', cycles.flatMap(({ stale }) => stale).length);
  if (ms < SHORTEST_FOR_HEAP) {
    report.text(`The heap is judged only in a run of ${duration(SHORTEST_FOR_HEAP)} or more.`);
    return;
  }
  const what = 'soak: heap growth, second quarter to last';
  report.invariant(what, percent(LEVEL_HEAP), percent(growth), growth <= LEVEL_HEAP);
}

export const soak: Benchmark = {
  summary: 'mixed load in three processes while Redis fails, and through planned events',
  workloads: ['faults', 'deploy'],
  contenders: ['tierkeep'],

  async run(bench) {
    const { options } = bench;
    if (wantsWorkload(options, 'faults')) await runFaults(bench);
    // Its servers take long to start, so a quick run has it only by name.
    const isSkipped = options.quick && options.workloads.length === 0;
    if (wantsWorkload(options, 'deploy') && !isSkipped) await runDeploy(bench);
  },
};
