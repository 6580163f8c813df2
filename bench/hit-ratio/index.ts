import type { Benchmark } from '../harness/benchmark.js';
import { type Bar, barChart } from '../harness/chart.js';
import { count, percent, sum } from '../harness/numbers.js';
import { withTestbed } from '../harness/testbed.js';
import { SCAN_NOTE, scanTrace, ZIPF_NOTE, zipfTrace } from '../harness/traces.js';
import type { create } from './worker.js';

const SIZES = [500, 2000, 8000];
const FEWER_MISSES = 0.05;
const POLICIES = [
  { policy: 'lru', label: 'LRU', role: 'peer' },
  { policy: 'tinylfu', label: 'tinylfu', role: 'subject' },
  { policy: 'optimum', label: 'optimum', role: 'bare' },
] as const;

const saving = ({ lru, tinylfu }: { lru: number; tinylfu: number }) => 1 - tinylfu / lru;
const change = (share: number) => `${percent(Math.abs(share))} ${share < 0 ? 'more' : 'fewer'}`;

export const hitRatio: Benchmark = {
  summary: 'LRU, tinylfu and the offline optimum on traces, a Zipf load and a scan',
  workloads: [],
  contenders: ['tierkeep'],

  async run(bench) {
    const { options, report, traces: given } = bench;
    const traces = [...given, zipfTrace(options), scanTrace(options)];
    report.heading('Hits by eviction policy (hit-ratio)');
    const results = await withTestbed(bench, 'hit-ratio', async (testbed) => {
      const worker = await testbed.worker<typeof create>('hit-ratio/worker', {
        contender: 'tierkeep',
      });
      const all = [];
      for (const { name, keys } of traces) {
        all.push({ name, requests: keys.length, sizes: await worker.call('misses', keys, SIZES) });
      }
      return all;
    });

    report.table(
      ['Trace', 'Requests', 'Entries', 'LRU', 'tinylfu', 'Optimum', 'Misses, tinylfu to LRU'],
      results.flatMap(({ name, requests, sizes }) =>
        sizes.map((misses) => {
          const hits = POLICIES.map(({ policy }) => requests - misses[policy]);
          return [
            ...[name, count(requests), count(misses.size)],
            ...hits.map((each) => `${count(each)} (${percent(each / requests)})`),
            change(saving(misses)),
          ];
        }),
      ),
    );
    report.text(
      'One request at a time through wrap, from an empty cache. The optimum knows the future, and',
      'may decline to keep an entry.',
      ZIPF_NOTE,
      SCAN_NOTE,
    );

    const savings = results.slice(0, given.length).flatMap(({ sizes }) => sizes.map(saving));
    if (savings.length === 0)
      report.text('The target is about real traces: give them with --trace.');
    else {
      const mean = sum(savings) / savings.length;
      const what = 'hit-ratio: misses of tinylfu to LRU, mean over the given traces';
      report.target(what, change(FEWER_MISSES), change(mean), mean >= FEWER_MISSES);
    }

    const panels = results.map(({ name, requests, sizes }) => ({
      title: name,
      bars: sizes.flatMap((misses) =>
        POLICIES.map(({ policy, label, role }): Bar => {
          const value = misses[policy] / requests;
          const versus = policy === 'tinylfu' ? ` (${change(saving(misses))})` : '';
          return {
            name: `${label}, ${count(misses.size)}`,
            role,
            value,
            text: percent(value) + versus,
          };
        }),
      ),
    }));
    const note =
      'Lower is better. Each bar is a policy at a number of entries. The optimum knows the future.';
    report.chart('hit-ratio', barChart('Share of requests that miss', note, panels));
  },
};
