import { median, spread } from '../harness/numbers.js';
import type { Sample } from './measure.js';

/** Medians over the rounds. The CPU times are in ms per request. */
export interface Cost extends Sample {
  name: string;
  totalCpu: number;
  spread: number;
  /** The single rounds, from which ratios are worked out. */
  rounds: Record<'totalCpu' | 'redisCpu', number[]>;
}

/** Takes the baseline off round by round, so that a slow spell of the machine cancels out. */
export function costOf(name: string, rounds: Sample[], baseline: Sample[] = []): Cost {
  const net = rounds.map((sample, round) => ({
    ...sample,
    processCpu: sample.processCpu - (baseline[round]?.processCpu ?? 0),
  }));
  const middle = (field: keyof Sample) => median(net.map((sample) => sample[field]));
  const totals = net.map(({ processCpu, redisCpu }) => processCpu + redisCpu);
  return {
    name,
    processCpu: middle('processCpu'),
    redisCpu: middle('redisCpu'),
    totalCpu: median(totals),
    spread: spread(totals),
    rounds: { totalCpu: totals, redisCpu: net.map(({ redisCpu }) => redisCpu) },
    rate: middle('rate'),
    p99: middle('p99'),
  };
}
