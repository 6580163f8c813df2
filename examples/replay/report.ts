import type { CacheStats } from 'tierkeep';
import type { Totals } from './replay.js';

export function count(value: number): string {
  return Math.round(value).toLocaleString('en-US');
}

export function report(totals: Totals, stats: CacheStats): string {
  const { requests, queries, timeWithout, timeWith } = totals;
  const row = (label: string, value: number, note = '') =>
    `${label.padEnd(24)}${count(value).padStart(11)} ${note}`.trimEnd();
  const share = (label: string, value: number) =>
    row(label, value, `(${((100 * value) / requests).toFixed(1)}%)`);
  const ratio = Math.max(timeWithout / timeWith, timeWith / timeWithout).toFixed(1);
  const slower = timeWith > timeWithout;

  const lines = [
    row('Requests', requests),
    ...stats.tiers.map(({ kind, hits }) => share(`Hits in ${kind}`, hits)),
    share('Database queries', queries),
    share('Database queries saved', requests - queries),
    row('Time without the cache', timeWithout, 'ms'),
    row('Time with the cache', timeWith, `ms (${ratio}x ${slower ? 'slower' : 'faster'})`),
  ];
  if (stats.errors > 0) lines.push(row('Cache errors', stats.errors));
  if (slower && stats.tiers.length > 1) {
    lines.push('', 'SQLite runs in this process, so a query costs less than a trip to Redis.');
  }
  return lines.join('\n');
}
