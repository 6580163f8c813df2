import type { BenchContext, Benchmark } from '../harness/benchmark.js';
import { barChart, type Panel } from '../harness/chart.js';
import { count, figure, percent, rate, times } from '../harness/numbers.js';
import { chooseContenders, wantsWorkload } from '../harness/options.js';
import { fastestPeer, judge, paceOf } from '../harness/race.js';
import { ROW_BYTES } from '../harness/rows.js';
import { withTestbed } from '../harness/testbed.js';
import { costOf } from './costs.js';
import { CONNECTIONS, measure } from './measure.js';
import { KEYS, NO_CACHE, WORKLOADS, type Workload } from './workloads.js';

const FULL_PACE = { rounds: 9, ms: 700 };
const WARM_UP_MS = 4000;
/** A shorter round can end before the connections have opened. */
const SHORTEST_ROUND = 250;

const micros = (ms: number) => `${figure(ms * 1000)} µs`;

async function runWorkload(
  bench: BenchContext,
  name: string,
  workload: Workload,
): Promise<Panel[]> {
  const { options, report } = bench;
  const contenders = chooseContenders(options, workload.contenders);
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
  // Requests per unit of CPU, so that higher is better. Noise can leave a cost at or below zero.
  const standings = costs
    .filter(({ totalCpu }) => totalCpu > 0)
    .map(({ name, totalCpu, spread }) => ({ name, median: 1 / totalCpu, spread }));
  const peer = fastestPeer(standings);

  report.table(
    [
      ...['Contender', 'Process', 'Redis', 'Together', 'Spread'],
      ...['To the best peer', 'Requests a second', 'p99'],
    ],
    [...costs, costOf(NO_CACHE, baseline)].map((cost) => [
      cost.name,
      ...[cost.processCpu, cost.redisCpu, cost.totalCpu].map(micros),
      cost.spread >= 0 ? `±${percent(cost.spread)}` : '',
      peer && cost.totalCpu > 0 && cost.name !== NO_CACHE
        ? times(1 / cost.totalCpu / peer.median)
        : '',
      rate(cost.rate),
      `${figure(cost.p99)} ms`,
    ]),
  );
  report.text(
    `CPU per request. The last row's has been taken off the others. Medians of ${pace.rounds} rounds`,
    `of ${pace.ms} ms each, after a warm-up, so the two parts need not add up exactly.`,
  );
  judge(report, name, standings, workload.target);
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
