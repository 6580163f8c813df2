import type { Benchmark } from '../harness/benchmark.js';
import { chooseContenders, wantsWorkload } from '../harness/options.js';
import { broadcast } from './broadcast.js';
import { coherence } from './coherence.js';
import { COUNTER_CONTENDERS, hotCounter } from './hot-counter.js';
import { missingRow } from './missing-row.js';
import { tracking } from './tracking.js';

export const fleet: Benchmark = {
  summary: 'many processes: stampedes, stale entries, contention, and the broadcast and tracking',
  workloads: ['coherence', 'missing-row', 'hot-counter', 'broadcast', 'tracking'],
  contenders: COUNTER_CONTENDERS,

  async run(bench) {
    const { options } = bench;
    const hasTierkeep = chooseContenders(options, ['tierkeep']).length > 0;
    if (wantsWorkload(options, 'coherence')) await coherence(bench);
    if (wantsWorkload(options, 'missing-row')) await missingRow(bench);
    if (wantsWorkload(options, 'hot-counter')) await hotCounter(bench);
    if (wantsWorkload(options, 'broadcast') && hasTierkeep) await broadcast(bench);
    if (wantsWorkload(options, 'tracking') && hasTierkeep) await tracking(bench);
  },
};
