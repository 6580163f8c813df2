import { CACHE_PEERS } from '../contenders/names.js';
import type { BenchContext } from '../harness/benchmark.js';
import { barChart } from '../harness/chart.js';
import { bytes, count } from '../harness/numbers.js';
import { chooseContenders } from '../harness/options.js';
import { withTestbed } from '../harness/testbed.js';
import type { create } from './heap-worker.js';

export const CONTENDERS = [
  'tierkeep',
  'tierkeep/tinylfu',
  ...CACHE_PEERS,
  'layered-loader',
  'bare',
];
const MOST_BYTES = 150;

export async function heap(bench: BenchContext): Promise<void> {
  const { options, report } = bench;
  const entries = options.quick ? 5000 : 100_000;
  report.heading(`Heap per entry at ${count(entries)} entries (heap)`);
  const results: { name: string; payload: number; filled: number; turned: number }[] = [];
  for (const contender of chooseContenders(options, CONTENDERS)) {
    const config = { contender, entries, isBounded: !/^cache(-manager|able)\//.test(contender) };
    const result = await withTestbed(bench, 'heap', async (testbed) =>
      (await testbed.worker<typeof create>('memory/heap-worker', config)).call('measure'),
    );
    results.push({ name: contender, ...result });
  }

  report.table(
    ['Contender', 'Newly filled', 'After turnover'],
    results.map(({ name, filled, turned }) => [name, bytes(filled), bytes(turned)]),
  );
  report.text(
    `Live heap and array buffers, beyond the ${bytes(results[0]?.payload ?? 0)} of a key and its value.`,
    'Every entry has a TTL. Turnover writes twice as many new keys again. These set-ups of',
    'cache-manager and cacheable have no bound, so there the oldest key is deleted for each.',
  );

  const ours = results.find(({ name }) => name === 'tierkeep');
  const states = [
    { title: 'Newly filled', field: 'filled' },
    { title: 'After turnover', field: 'turned' },
  ] as const;
  for (const { title, field } of ours ? states : []) {
    const size = ours?.[field] ?? Number.NaN;
    const what = `heap: bytes per entry, ${title.toLowerCase()}`;
    report.target(what, `${MOST_BYTES} B or less`, bytes(size), size <= MOST_BYTES);
  }

  const panels = states.map(({ title, field }) => ({
    title,
    bars: results.map((each) => ({
      name: each.name,
      value: each[field],
      text: bytes(each[field]),
    })),
  }));
  const note = `Lower is better. ${count(entries)} entries with a TTL. "bare" is lru-cache.`;
  report.chart('memory', barChart('Heap per entry, beyond key and value', note, panels));
}
