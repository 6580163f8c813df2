import { duration, times } from '../harness/numbers.js';
import type { Report } from '../harness/report.js';

/** In ms. */
const LONGEST_STALL = 20;

/** What counts as level when the size grows tenfold. Time also pays for the processor's caches. */
export const LEVEL = { time: 2, bytes: 1.25 };

export function judgeStall(report: Report, what: string, ms: number): void {
  report.target(what, `${LONGEST_STALL} ms or less`, duration(ms), ms <= LONGEST_STALL);
}

export function judgeLevel(report: Report, what: string, ratio: number, limit: number): void {
  report.target(what, `${limit}x or less`, times(Math.ceil(ratio * 100) / 100), ratio <= limit);
}
