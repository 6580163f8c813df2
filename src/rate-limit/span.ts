import { parseDuration } from '../support/duration.js';
import { ArgumentError, show } from '../support/errors.js';

/** A duration that has an end. Every stored key expires, so nothing may last for ever. */
export function parseSpan(value: unknown, name: string): number {
  const ms = parseDuration(value, name);
  if (ms > 0 && ms < Infinity) return ms;
  throw new ArgumentError(
    'INVALID_DURATION',
    `${name} is ${show(value)}. Give a finite time of 1 ms or more, such as '1m'.`,
  );
}

const UNITS = [
  ['d', 86_400_000],
  ['h', 3_600_000],
  ['m', 60_000],
  ['s', 1000],
] as const;

/** Milliseconds in the largest unit that divides them, such as `'90s'`. */
export function formatSpan(ms: number): string {
  const [unit, size] = UNITS.find(([, each]) => ms % each === 0) ?? ['ms', 1];
  return `${ms / size}${unit}`;
}
