export function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

export function sumOf<Field extends string>(
  records: readonly Record<Field, number>[],
  field: Field,
): number {
  return sum(records.map((record) => record[field]));
}

/** The nearest-rank percentile, for `share` from 0 to 1. NaN if there are no values. */
export function percentile(values: ArrayLike<number>, share: number): number {
  const sorted = Float64Array.from(values).sort();
  return sorted[Math.max(0, Math.ceil(share * sorted.length) - 1)] ?? Number.NaN;
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = sorted.slice(
    Math.floor((sorted.length - 1) / 2),
    Math.floor(sorted.length / 2) + 1,
  );
  return sum(middle) / middle.length;
}

/** Half the distance from the lowest value to the highest, as a share of the median. NaN for one value. */
export function spread(values: readonly number[]): number {
  if (values.length < 2) return Number.NaN;
  return (Math.max(...values) - Math.min(...values)) / 2 / median(values);
}

const threeDigits = new Intl.NumberFormat('en', { maximumSignificantDigits: 3 });
const whole = new Intl.NumberFormat('en', { maximumFractionDigits: 0 });

export const count = (value: number): string => whole.format(value);
export const figure = (value: number): string => threeDigits.format(value);
export const percent = (share: number): string => `${(share * 100).toFixed(1)}%`;

/** Rounds down, so that a ratio just short of a target never reads as the target. */
export function times(ratio: number): string {
  return `${(Math.floor(ratio * 100 + 1e-9) / 100).toFixed(2)}x`;
}

/** Rounds up, for a ratio that must stay under a target. */
export function timesAtMost(ratio: number): string {
  return `${(Math.ceil(ratio * 100 - 1e-9) / 100).toFixed(2)}x`;
}

export function rate(perSecond: number): string {
  if (perSecond >= 1e6) return `${figure(perSecond / 1e6)} M/s`;
  return perSecond >= 1e3 ? `${figure(perSecond / 1e3)} k/s` : `${figure(perSecond)}/s`;
}

export function duration(ms: number): string {
  if (ms >= 1000) return `${figure(ms / 1000)} s`;
  if (ms >= 1) return `${figure(ms)} ms`;
  return ms >= 0.001 ? `${figure(ms * 1e3)} µs` : `${figure(ms * 1e6)} ns`;
}

export function bytes(size: number): string {
  if (Math.abs(size) >= 1e6) return `${figure(size / 1e6)} MB`;
  return Math.abs(size) >= 1e3 ? `${figure(size / 1e3)} kB` : `${count(size)} B`;
}
