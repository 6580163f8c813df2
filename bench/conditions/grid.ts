import { UsageError } from '../harness/options.js';

/** 10 is the default of mysql2 and pg. Through so few, 20,000 calls at 50 ms would take minutes. */
export const poolSize = (burst: number): number => (burst > 500 ? 50 : 10);

/** Each dimension's values, under the labels that `--cell` takes. */
const DIMENSIONS = {
  store: { redisStore: 'redisStore', 'keyv-redis': 'keyv-redis', pool: 'pool' },
  roundTrip: { '0ms': 0, '5ms': 5, '50ms': 50 },
  bytesPerSecond: { '12.5MB/s': 12.5e6, '125MB/s': 125e6 },
  valueBytes: { '400B': 400, '20kB': 20_000, '5MB': 5e6 },
  burst: { x1: 1, x500: 500, x20000: 20_000 },
  isBlocked: { idle: false, blocked: true },
} as const;

type Dimensions = typeof DIMENSIONS;

export type Cell = { readonly [D in keyof Dimensions]: Dimensions[D][keyof Dimensions[D]] } & {
  /** Its labels, with commas between them. */
  readonly name: string;
};

/** The next larger burst is 400 MB, which each library would send and fetch in each of 36 cells. */
const MAX_BURST_BYTES = 100e6;

/** For each store: a narrow link, a large value, and a blocked event loop. Then a large burst. */
export const QUICK_CELLS = [
  '50ms,12.5MB/s,20kB,x500,idle',
  '5ms,12.5MB/s,5MB,x1,idle',
  '5ms,125MB/s,400B,x500,blocked',
  'redisStore,50ms,125MB/s,400B,x20000,idle',
];

function everyCell(): Cell[] {
  let cells: { labels: string[] }[] = [{ labels: [] }];
  for (const [dimension, values] of Object.entries(DIMENSIONS)) {
    cells = cells.flatMap((cell) =>
      Object.entries(values).map(([label, value]) => ({
        ...cell,
        [dimension]: value,
        labels: [...cell.labels, label],
      })),
    );
  }
  return cells
    .map(({ labels, ...cell }) => ({ ...cell, name: labels.join(',') }) as Cell)
    .filter(({ burst, valueBytes }) => burst * valueBytes <= MAX_BURST_BYTES);
}

/** The cells that have all the labels of any one filter. Without a filter, every cell. */
export function chooseCells(filters: readonly string[]): Cell[] {
  const cells = everyCell();
  const matches = (cell: Cell, filter: string) =>
    filter.split(',').every((label) => cell.name.split(',').includes(label));
  for (const filter of filters) {
    if (cells.some((cell) => matches(cell, filter))) continue;
    const choices = Object.values(DIMENSIONS).map((values) => Object.keys(values).join(' | '));
    throw new UsageError(
      `There is no cell "${filter}". Take at most one of each: ${choices.join(', ')}. ` +
        `Bursts of over ${MAX_BURST_BYTES / 1e6} MB are left out.`,
    );
  }
  return cells.filter((cell) => filters.length === 0 || filters.some((one) => matches(cell, one)));
}

/** Roughly how long one burst takes, in ms. */
export function burstTime({ store, roundTrip, bytesPerSecond, valueBytes, burst }: Cell): number {
  const trips = store === 'pool' ? Math.ceil(burst / poolSize(burst)) : 1;
  return trips * (roundTrip + 1) + ((burst * valueBytes) / bytesPerSecond) * 1000 + burst / 20;
}
