import type { Benchmark } from '../harness/benchmark.js';
import { chooseContenders, wantsWorkload } from '../harness/options.js';
import { batch } from './batch.js';
import { crowd } from './crowd.js';
import { CONTENDERS, heap } from './heap.js';
import { scale } from './scale.js';

export const memory: Benchmark = {
  summary: 'heap per entry, a million entries, large batches, and many calls at once',
  workloads: ['heap', 'scale', 'batch', 'crowd'],
  contenders: CONTENDERS,

  async run(bench) {
    const { options } = bench;
    const hasTierkeep = chooseContenders(options, ['tierkeep']).length > 0;
    if (wantsWorkload(options, 'heap')) await heap(bench);
    if (wantsWorkload(options, 'scale')) await scale(bench);
    if (wantsWorkload(options, 'batch') && hasTierkeep) await batch(bench);
    if (wantsWorkload(options, 'crowd') && hasTierkeep) await crowd(bench);
  },
};
