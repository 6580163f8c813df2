import { createCodec } from '../../src/stores/codec/index.js';
import { createEntry } from '../../src/tier/entry.js';
import type { Benchmark } from '../harness/benchmark.js';
import { bytes, duration, median, percent } from '../harness/numbers.js';

const SIZES = [1e3, 1e4, 1e5, 1e6];
const WORDS = `order ship blue large cotton return gift express paid pending warehouse address note
  customer invoice discount winter kitchen garden delay refund parcel review stock`.split(/\s+/);

/** Rows with random ids, numbers and words. Rows that repeat would flatter the compression. */
function makeOrders(size: number): unknown[] {
  let state = 1;
  const random = (below: number): number => {
    state = (state * 48_271) % 2_147_483_647;
    return state % below;
  };
  const orders: unknown[] = [];
  for (let length = 0; length < size; length += JSON.stringify(orders.at(-1)).length + 1) {
    orders.push({
      id: Array.from({ length: 4 }, () => random(2 ** 24).toString(16)).join(''),
      customerId: random(1e6),
      total: random(1e5) / 100,
      paid: random(2) === 1,
      createdAt: new Date(1.7e12 + random(2e9) * 10).toISOString(),
      note: Array.from({ length: 10 }, () => WORDS[random(WORDS.length)]).join(' '),
    });
  }
  return orders;
}

/** The median time of one call, in ms. */
async function timeOf(work: () => Promise<unknown>, budget: number): Promise<number> {
  const times: number[] = [];
  for (const end = performance.now() + budget; performance.now() < end; ) {
    const start = performance.now();
    await work();
    times.push(performance.now() - start);
  }
  return median(times);
}

export const compress: Benchmark = {
  summary: 'stored size and coding time of JSON from 1 kB to 1 MB, with and without compress',
  workloads: [],
  contenders: ['tierkeep'],

  async run({ options, report }) {
    const budget = options.quick ? 30 : (options.seconds ?? 1) * 1000;
    const rows: string[][] = [];
    for (const size of SIZES) {
      const entry = createEntry(makeOrders(size), Date.now());
      let plainSize: number | undefined;
      for (const option of [false, { minBytes: 0 }]) {
        const codec = createCodec({ compress: option });
        const text = await codec.encodeCompressed(entry);
        plainSize ??= text.length;
        rows.push([
          bytes(size),
          option ? 'on' : 'off',
          bytes(text.length),
          percent(text.length / plainSize),
          duration(await timeOf(() => codec.encodeCompressed(entry), budget)),
          duration(await timeOf(() => codec.decodeCompressed(text), budget)),
        ]);
      }
    }
    report.heading('Compression (compress)');
    report.table(['JSON', '`compress`', 'Stored', 'Share', 'Encode', 'Decode'], rows, 2);
    report.text(
      'The values are seeded random orders. Times are medians for one value at a time, with no store.',
      'Past 32 kB, zlib runs in the thread pool.',
    );
  },
};
