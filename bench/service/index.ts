import type { BenchContext, Benchmark } from '../harness/benchmark.js';
import { barChart, type Panel } from '../harness/chart.js';
import { count } from '../harness/numbers.js';
import { chooseContenders, wantsWorkload } from '../harness/options.js';
import { paceOf } from '../harness/race.js';
import { ROW_BYTES } from '../harness/rows.js';
import { withTestbed } from '../harness/testbed.js';
import { costOf } from './costs.js';
import { measure } from './measure.js';
import { judgeCosts, micros, reportCosts } from './results.js';
import { CONNECTIONS, KEYS, NO_CACHE, RELEASED, WORKLOADS, type Workload } from './workloads.js';

/** Many short turns, so that the turns of one round see much the same machine. */
const FULL_PACE = { rounds: 25, ms: 250 };
const WARM_UP_MS = 4000;
/** A shorter turn is mostly its start and its end, when not every connection is busy. */
const SHORTEST_ROUND = 250;

async function runWorkload(
  bench: BenchContext,
  name: string,
  workload: Workload,
): Promise<Panel[]> {
  const { options, report } = bench;
  const contenders = chooseContenders(options, workload.contenders).filter(
    (each) => each !== RELEASED || options.contenders.includes(RELEASED),
  );
  if (contenders.length === 0) return [];
  const { rounds, ms } = paceOf(options, FULL_PACE);
  const pace = {
    rounds,
    ms: Math.max(ms, SHORTEST_ROUND),
    warmUpMs: options.quick ? 0 : WARM_UP_MS,
  };

  report.heading(`A service: ${workload.title} (${name})`);
  const samples = await withTestbed(bench, name, (testbed) =>
    measure(testbed, workload, contenders, pace),
  );
  const baseline = samples.get(NO_CACHE) ?? [];
  const costs = contenders.map((each) => costOf(each, samples.get(each) ?? [], baseline));

  reportCosts(report, costs, costOf(NO_CACHE, baseline));
  report.text(
    `CPU per request. The last row's has been taken off the others. Medians of ${pace.rounds} rounds`,
    `of ${pace.ms} ms each, after a warm-up, so the two parts need not add up exactly.`,
    'Each ratio is the median of the ratios of single rounds.',
  );
  judgeCosts(report, name, costs, workload.target);
  const bars = costs.map(({ name, totalCpu }) => ({
    name,
    value: totalCpu,
    text: micros(totalCpu),
  }));
  return [{ title: workload.title, bars }];
}

export const service: Benchmark = {
  summary: 'CPU per request of a node:http server that makes one call to Redis in each',
  workloads: Object.keys(WORKLOADS),
  contenders: Object.values(WORKLOADS).flatMap(({ contenders }) => contenders),

  async run(bench) {
    const panels: Panel[] = [];
    for (const [name, workload] of Object.entries(WORKLOADS)) {
      if (!wantsWorkload(bench.options, name)) continue;
      panels.push(...(await runWorkload(bench, name, workload)));
    }
    const note = `Lower is better. The process and Redis together, less a server with no cache. ${CONNECTIONS} connections, ${count(KEYS)} keys, rows of ${ROW_BYTES} bytes.`;
    bench.report.chart('service', barChart('CPU per request in a service', note, panels));
  },
};
