import { roleOf } from '../contenders/names.js';
import { median } from '../harness/numbers.js';
import type { Cost } from './costs.js';
import { isBlocking } from './workloads.js';

/**
 * The median of the ratios of single rounds, in which a slow spell of the machine falls on both.
 * Noise can leave a cost at or below zero. Such a round has no ratio, and with none left it is NaN.
 */
function pairedRatio(above: readonly number[], below: readonly number[]): number {
  const ratios = above.flatMap((value, round) => {
    const other = below[round] ?? 0;
    return value > 0 && other > 0 ? value / other : [];
  });
  // An even number of rounds has two in the middle. Their plain mean could put each side ahead.
  return Math.sqrt(median(ratios) / median(ratios.map((ratio) => 1 / ratio)));
}

/** How many requests `ours` serves with the CPU time of one of theirs. Higher is better. */
export const advantage = (ours: Cost, theirs: Cost): number =>
  pairedRatio(theirs.rounds.totalCpu, ours.rounds.totalCpu);

/** Redis's CPU time for `ours` over that for `theirs`. Lower is better. */
export const redisRatio = (ours: Cost, theirs: Cost): number =>
  pairedRatio(ours.rounds.redisCpu, theirs.rounds.redisCpu);

/** The cheapest peer among those that wait for Redis, or among those that do not. */
export function bestPeer(costs: readonly Cost[], blocking: boolean): Cost | undefined {
  let best: Cost | undefined;
  for (const cost of costs) {
    if (roleOf(cost.name) !== 'peer' || isBlocking(cost.name) !== blocking) continue;
    if (!best || advantage(cost, best) > 1) best = cost;
  }
  return best;
}
