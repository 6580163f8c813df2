import type { Cache } from 'tierkeep';

/** How the reads were answered. Each is counted once, when it has its answer. */
export interface Answers {
  /** By a tier, fastest first. */
  tiers: number[];
  /** By waiting for another call's load or lookup. */
  shared: number;
  /** By a load of its own. */
  loaded: number;
}

/** `stats()` counts every call of a stampede as a miss. This tells the one that loaded from the rest. */
export function countAnswers(cache: Cache): Answers {
  const answers = { tiers: cache.stores.map(() => 0), shared: 0, loaded: 0 };
  /** For each key, the calls that wait for another call's answer. */
  const waiting = new Map<string, number>();
  const countWaiting = (key: string): number => {
    const count = waiting.get(key) ?? 0;
    waiting.delete(key);
    answers.shared += count;
    return count;
  };

  cache.on('coalesced', ({ key }) => waiting.set(key, (waiting.get(key) ?? 0) + 1));
  cache.on('load', ({ key, background }) => {
    if (!background) answers.loaded++;
    countWaiting(key);
  });
  // Each waiting call reports a hit of its own, so all but one are taken off the tier's count.
  cache.on('hit', ({ key, tier }) => {
    answers.tiers[tier] = (answers.tiers[tier] ?? 0) + 1 - countWaiting(key);
  });
  return answers;
}
