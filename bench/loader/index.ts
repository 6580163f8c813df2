import type { Benchmark } from '../harness/benchmark.js';
import { type Bar, barChart, type Panel } from '../harness/chart.js';
import { count, figure, percent } from '../harness/numbers.js';
import { chooseContenders } from '../harness/options.js';
import { withTestbed } from '../harness/testbed.js';
import { ZIPF_NOTE, zipfTrace } from '../harness/traces.js';
import type { create } from './worker.js';

const CONTENDERS = ['bare', 'tierkeep/wrap', 'tierkeep/loader'];
const CALLERS = 64;
const ENTRIES = 2000;

export const loader: Benchmark = {
  summary: 'origin queries on a trace with no cache, wrap and loader',
  workloads: [],
  contenders: CONTENDERS,

  async run(bench) {
    const { options, report, traces: given } = bench;
    const panels: Panel[] = [];
    for (const { name, keys } of given.length > 0 ? given : [zipfTrace(options)]) {
      report.heading(`Origin queries: ${name}, ${count(keys.length)} requests (loader)`);
      const rows: string[][] = [];
      const bars: Bar[] = [];
      for (const contender of chooseContenders(options, CONTENDERS)) {
        const counts = await withTestbed(bench, `loader ${name}`, async (testbed) => {
          const config = { contender, max: ENTRIES, callers: CALLERS };
          return (await testbed.worker<typeof create>('loader/worker', config)).call(
            'replay',
            keys,
          );
        });
        const { queries, rows: fetched } = counts;
        const saved = percent(1 - queries / keys.length);
        rows.push([contender, count(queries), count(fetched), figure(fetched / queries), saved]);
        bars.push({ name: contender, value: queries, text: count(queries) });
      }
      report.table(['Contender', 'Queries', 'Rows', 'Rows per query', 'Queries saved'], rows);
      panels.push({ title: name, bars });
    }

    const note = `${CALLERS} callers, ${count(ENTRIES)} entries in memory. "bare" has no cache.`;
    report.text(
      note,
      'Each caller goes on until it misses, so batches are as large as this many callers allow.',
      ...(given.length > 0 ? [] : [ZIPF_NOTE]),
    );
    report.chart('loader', barChart('Queries to the origin', `Lower is better. ${note}`, panels));
  },
};
