import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout as pause } from 'node:timers/promises';
import type { Benchmark } from '../harness/benchmark.js';
import { count, duration, sum } from '../harness/numbers.js';
import type { Options } from '../harness/options.js';
import type { Report } from '../harness/report.js';
import { type Testbed, withTestbed } from '../harness/testbed.js';
import { burstTime, type Cell, chooseCells, poolSize, QUICK_CELLS } from './grid.js';
import { BLOCK_EVERY_MS, BLOCK_MS, BLOCKED_TURNS } from './program.js';
import type { create, Library, Outcome } from './worker.js';

/**
 * Most of a run is spent waiting for the link, so many go side by side. So many get a lower
 * priority, or Redis and the links could fall silent for want of a core.
 */
const FULL = { workers: 12, niceness: 15 };
const QUICK = { workers: 6, niceness: 0 };
/** The largest bursts come first, and all at once they would starve the links. In ms. */
const STAGGER = 1000;
/** Several times what the slowest cell needs. */
const RUN_TIMEOUT = 600_000;
const COUNTS = ['stored', 'found', 'deleted', 'kept'] as const;

interface Run {
  library: Library;
  cell: Cell;
  outcome?: Outcome;
  linkStall?: number;
}

interface Comparison {
  cell: Cell;
  ours: Outcome;
  theirs: Outcome;
  /** The longest that the link itself stood still in tierkeep's run, for want of a core, in ms. */
  linkStall: number;
}

const cellsOf = ({ cells, quick }: Options) =>
  chooseCells(cells.length === 0 && quick ? QUICK_CELLS : cells);

async function startRunner(testbed: Testbed, niceness: number) {
  const redis = await testbed.redis();
  const worker = await testbed.worker<typeof create>('conditions/worker', {
    directUrl: redis.url,
    niceness,
  });
  return { redis, worker };
}

type Runner = Awaited<ReturnType<typeof startRunner>>;

/** Like `Promise.all`, but nothing is still running when it rejects and the testbed is stopped. */
async function allEnded<T>(promises: Promise<T>[]): Promise<T[]> {
  await Promise.allSettled(promises);
  return Promise.all(promises);
}

/** Takes runs from the queue until none is left. */
async function work(testbed: Testbed, queue: Run[], { redis, worker }: Runner): Promise<void> {
  for (let run = queue.shift(); run; run = queue.shift()) {
    const { library, cell } = run;
    // The link runs in this process, which nothing blocks.
    const link = await testbed.link(redis.port, cell);
    const timer = setTimeout(() => worker.stop(), RUN_TIMEOUT);
    const delay = monitorEventLoopDelay();
    delay.enable();
    try {
      run.outcome = await worker.call('run', library, cell, `redis://127.0.0.1:${link.port}`);
    } catch (cause) {
      queue.length = 0;
      throw new Error(`${library} failed or hung in the cell ${cell.name}.`, { cause });
    } finally {
      delay.disable();
      run.linkStall = delay.max / 1e6;
      clearTimeout(timer);
      await link.stop();
    }
  }
}

async function compare(
  testbed: Testbed,
  cells: Cell[],
  { workers, niceness }: typeof FULL,
): Promise<Comparison[]> {
  const runs = new Map<string, Run>();
  function plan(library: Library, cell: Cell): Run {
    const id = `${library} ${cell.name}`;
    if (!runs.has(id)) runs.set(id, { library, cell });
    return runs.get(id) as Run;
  }
  // Those who move to redisStore come from @keyv/redis, so cache-manager's run there serves twice.
  const before = (cell: Cell): Cell =>
    cell.store === 'redisStore'
      ? { ...cell, store: 'keyv-redis', name: cell.name.replace('redisStore', 'keyv-redis') }
      : cell;
  const pairs = cells.map((cell) => ({
    ours: plan('tierkeep', cell),
    theirs: plan('cache-manager', before(cell)),
  }));

  const queue = [...runs.values()].sort((a, b) => burstTime(b.cell) - burstTime(a.cell));
  // Starting a process blocks this one, and with it the links, so all start before any run does.
  const runners = await allEnded(
    Array.from({ length: Math.min(workers, queue.length) }, () => startRunner(testbed, niceness)),
  );
  await allEnded(
    runners.map((runner, at) => pause(at * STAGGER).then(() => work(testbed, queue, runner))),
  );
  return pairs.map(({ ours, theirs }) => ({
    cell: ours.cell,
    ours: ours.outcome as Outcome,
    theirs: theirs.outcome as Outcome,
    linkStall: ours.linkStall ?? 0,
  }));
}

export function isHarmed({ ours, theirs }: Pick<Comparison, 'ours' | 'theirs'>): boolean {
  return ours.tierDowns > 0 || COUNTS.some((name) => ours[name] < theirs[name]);
}

function reportCells(report: Report, comparisons: Comparison[]): void {
  const head = ['Stored', 'Found', 'Deleted', 'Kept', 'tierDown'];
  const totals = (some: Comparison[]) => {
    const total = (side: 'ours' | 'theirs', name: (typeof COUNTS)[number] | 'tierDowns') =>
      count(sum(some.map((each) => each[side][name])));
    const both = COUNTS.map((name) => `${total('ours', name)} / ${total('theirs', name)}`);
    return [...both, total('ours', 'tierDowns')];
  };

  const stores = new Set(comparisons.map(({ cell }) => cell.store));
  report.table(
    ['Store', 'Cells', 'Keys', ...head],
    [...stores].map((store) => {
      const some = comparisons.filter(({ cell }) => cell.store === store);
      const keys = sum(some.map(({ cell }) => cell.burst));
      return [store, count(some.length), count(keys), ...totals(some)];
    }),
  );
  report.text(
    'Each pair is tierkeep / cache-manager, which uses @keyv/redis where tierkeep uses redisStore.',
    'A cell writes its keys in one burst, reads them in a second, and deletes about a tenth in a third.',
    `"pool" is an adapter with no batch methods and ${poolSize(1)} connections, or ${poolSize(20_000)} for the largest bursts.`,
    `A blocked event loop stops for ${BLOCK_MS} ms on each of a burst's first ${BLOCKED_TURNS} turns, and then every ${duration(BLOCK_EVERY_MS)}.`,
  );

  const harmed = comparisons.filter(isHarmed);
  if (harmed.length > 0) {
    report.table(
      ['Worse cell', 'First error', ...head, 'Link stall'],
      harmed.map((each) => [
        each.cell.name,
        each.ours.firstError?.slice(0, 120) ?? '',
        ...totals([each]),
        duration(each.linkStall),
      ]),
      2,
    );
    report.text(
      'A link stall near `storeTimeout` means that this machine was too busy to keep the link moving.',
    );
  }
  report.none('conditions: cells where tierkeep does worse or emits tierDown', harmed.length);
}

export const conditions: Benchmark = {
  summary: 'no harm: slow links, large values, bursts and a blocked event loop',
  workloads: [],
  contenders: ['tierkeep', 'cache-manager'],
  validate: cellsOf,

  async run(bench) {
    const { options, report } = bench;
    const cells = cellsOf(options);
    report.heading(`Beside cache-manager in ${count(cells.length)} conditions (conditions)`);
    const size = options.quick ? QUICK : FULL;
    reportCells(
      report,
      await withTestbed(bench, 'conditions', (testbed) => compare(testbed, cells, size)),
    );
  },
};
