import { roleOf } from '../contenders/names.js';
import type { Panel } from './chart.js';
import { median, percent, rate, spread, times } from './numbers.js';
import type { Options } from './options.js';
import type { Report } from './report.js';

/**
 * For every contender in a race of calls that never leave the process. V8 sizes its young generation
 * by what happened during start-up, so by chance, and at its largest the peers, which allocate more
 * per call than tierkeep, run markedly slower. This is the size at which they do best. A pinned
 * size also makes V8 quick to allocate in the old generation, so that is turned off.
 */
export function inMemoryFlags({ v8Defaults }: Options): string[] {
  if (v8Defaults) return [];
  return ['--min-semi-space-size=4', '--max-semi-space-size=4', '--no-allocation-site-pretenuring'];
}

/** Runs and verifies one round of about `ms`, and gives its calls a second. */
export type RunRound = (ms: number) => Promise<number>;

export interface Standing {
  readonly name: string;
  readonly median: number;
  readonly spread: number;
}

export interface Pace {
  readonly rounds: number;
  readonly ms: number;
}

/** The pace of a full run, unless the command line asks for another. */
export function paceOf({ quick, rounds, seconds }: Options, full: Pace): Pace {
  const usual = quick ? { rounds: 1, ms: 50 } : full;
  return { rounds: rounds ?? usual.rounds, ms: seconds === undefined ? usual.ms : seconds * 1000 };
}

/**
 * One contender runs at a time, interleaved, so that a slow spell of the machine falls on
 * all of them. Each round starts with a different one. The first round is a warm-up.
 */
export async function race(
  names: readonly string[],
  { rounds, ms }: Pace,
  enter: (name: string) => Promise<RunRound>,
): Promise<Standing[]> {
  const entrants: { name: string; run: RunRound; rates: number[] }[] = [];
  for (const name of names) entrants.push({ name, run: await enter(name), rates: [] });

  for (let round = 0; round <= rounds; round++) {
    const first = round % entrants.length;
    for (const { run, rates } of [...entrants.slice(first), ...entrants.slice(0, first)]) {
      const result = await run(ms);
      if (round > 0) rates.push(result);
    }
  }
  return entrants.map(({ name, rates }) => ({
    name,
    median: median(rates),
    spread: spread(rates),
  }));
}

export function fastestPeer(standings: readonly Standing[]): Standing | undefined {
  const peers = standings.filter(({ name }) => roleOf(name) === 'peer');
  return peers.sort((a, b) => b.median - a.median)[0];
}

export function reportStandings(report: Report, standings: readonly Standing[]): void {
  const peer = fastestPeer(standings);
  report.table(
    ['Contender', 'Median', 'Spread', 'To the fastest peer'],
    standings.map(({ name, median, spread }) => [
      name,
      rate(median),
      Number.isNaN(spread) ? '' : `±${percent(spread)}`,
      peer ? times(median / peer.median) : '',
    ]),
  );
}

export interface SpeedTarget {
  readonly contender: string;
  readonly ratio: number;
  /** A further ratio to push toward. */
  readonly stretch?: number;
  /** Default: the fastest peer. */
  readonly rival?: string;
}

/** Says nothing if either side was left out of the run. */
export function judge(
  report: Report,
  workload: string,
  standings: readonly Standing[],
  { contender, ratio, stretch, rival }: SpeedTarget,
): void {
  const ours = standings.find(({ name }) => name === contender);
  const theirs = rival ? standings.find(({ name }) => name === rival) : fastestPeer(standings);
  if (!ours || !theirs) return;
  const reached = ours.median / theirs.median;
  const what = `${workload}: ${contender} over ${theirs.name}`;
  report.target(what, `${ratio}x`, times(reached), reached >= ratio);
  if (stretch) report.target(what, `${stretch}x (stretch)`, times(reached), reached >= stretch);
}

export function panelOf(title: string, standings: readonly Standing[]): Panel {
  const bars = standings.map(({ name, median }) => ({ name, value: median, text: rate(median) }));
  return { title, bars };
}
