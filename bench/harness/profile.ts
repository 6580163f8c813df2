import { writeFileSync } from 'node:fs';
import type { Profiler } from 'node:inspector';
import { basename } from 'node:path';
import { percent, sum } from './numbers.js';
import type { Report } from './report.js';

const LISTED = 20;

/** Writes the profile for a viewer such as Chrome's, and lists where its time went. */
export function reportProfile(report: Report, name: string, profile: Profiler.Profile): void {
  const file = `${name.replace(/\W+/g, '-')}.cpuprofile`;
  writeFileSync(file, JSON.stringify(profile));

  const samples = new Map<string, number>();
  for (const { callFrame, hitCount = 0 } of profile.nodes) {
    const { functionName, url, lineNumber } = callFrame;
    if (functionName === '(idle)') continue;
    const location = url ? ` ${basename(url)}:${lineNumber + 1}` : '';
    const label = `${functionName || '(anonymous)'}${location}`;
    samples.set(label, (samples.get(label) ?? 0) + hitCount);
  }
  const total = sum([...samples.values()]);
  const hottest = [...samples].sort((a, b) => b[1] - a[1]).slice(0, LISTED);
  report.text(`Wrote ${file}. The profiler slows tierkeep, so ignore the figures of this run.`);
  report.table(
    ['Function', 'Own share of busy time'],
    hottest.map(([label, hits]) => [label, percent(hits / total)]),
  );
}
