// The table and the targets of one workload.
import { figure, percent, rate, times, timesAtMost } from '../harness/numbers.js';
import type { Report } from '../harness/report.js';
import type { Cost } from './costs.js';
import { advantage, bestPeer, redisRatio } from './ratios.js';
import { isBlocking, REDIS_YARDSTICK, RELEASED, type Workload } from './workloads.js';

export const micros = (ms: number) => `${figure(ms * 1000)} µs`;

const named = (costs: readonly Cost[], name: string) => costs.find((cost) => cost.name === name);
const shown = (ratio: number, format = times) => (Number.isNaN(ratio) ? '' : format(ratio));

/** Each by its heading. A column whose rival was left out of the run is left out too. */
function ratioColumns(costs: readonly Cost[]): Map<string, (cost: Cost) => string> {
  const columns = new Map<string, (cost: Cost) => string>();
  for (const blocking of [true, false]) {
    const peer = bestPeer(costs, blocking);
    if (!peer) continue;
    columns.set(`To the best ${blocking ? 'blocking' : 'non-blocking'} peer`, (cost) =>
      isBlocking(cost.name) === blocking ? shown(advantage(cost, peer)) : '',
    );
  }
  const release = named(costs, RELEASED);
  if (release) columns.set('To the release', (cost) => shown(advantage(cost, release)));
  const yardstick = named(costs, REDIS_YARDSTICK);
  if (yardstick) {
    columns.set("Redis over cache-manager's", (cost) =>
      shown(redisRatio(cost, yardstick), timesAtMost),
    );
  }
  return columns;
}

export function reportCosts(report: Report, costs: readonly Cost[], baseline: Cost): void {
  const ratios = ratioColumns(costs);
  report.table(
    [
      ...['Contender', 'Process', 'Redis', 'Together', 'Spread'],
      ...[...ratios.keys(), 'Requests a second', 'p99'],
    ],
    [...costs, baseline].map((cost) => [
      cost.name,
      ...[cost.processCpu, cost.redisCpu, cost.totalCpu].map(micros),
      cost.spread >= 0 ? `±${percent(cost.spread)}` : '',
      ...Array.from(ratios.values(), (cell) => (cost === baseline ? '' : cell(cost))),
      rate(cost.rate),
      `${figure(cost.p99)} ms`,
    ]),
  );
}

/** Says nothing of a target if either side was left out of the run. */
export function judgeCosts(
  report: Report,
  workload: string,
  costs: readonly Cost[],
  { contender, ratio, stretch, redisAtMost }: Workload['target'],
): void {
  const ours = named(costs, contender);
  if (!ours) return;
  const peer = bestPeer(costs, isBlocking(contender));
  if (peer) {
    const reached = advantage(ours, peer);
    const what = `${workload}: ${contender} over ${peer.name}`;
    report.target(what, `${ratio}x`, shown(reached), reached >= ratio);
    if (stretch) report.target(what, `${stretch}x (stretch)`, shown(reached), reached >= stretch);
  }
  const yardstick = named(costs, REDIS_YARDSTICK);
  if (redisAtMost && yardstick) {
    const reached = redisRatio(ours, yardstick);
    const what = `${workload}: Redis's CPU for ${contender} over ${yardstick.name}`;
    report.target(
      what,
      `at most ${redisAtMost}x`,
      shown(reached, timesAtMost),
      reached <= redisAtMost,
    );
  }
}
