import type { Benchmark } from '../harness/benchmark.js';
import { chooseContenders, wantsWorkload } from '../harness/options.js';
import { broadcast } from './broadcast.js';
import { CONTENDERS, coherence } from './coherence.js';

export const fleet: Benchmark = {
  summary: 'many processes: stampedes, stale entries, delay, and the cost of the broadcast',
  workloads: ['coherence', 'broadcast'],
  contenders: CONTENDERS,

  async run(bench) {
    const { options } = bench;
    const hasTierkeep = chooseContenders(options, ['tierkeep']).length > 0;
    if (wantsWorkload(options, 'coherence')) await coherence(bench);
    if (wantsWorkload(options, 'broadcast') && hasTierkeep) await broadcast(bench);
  },
};
