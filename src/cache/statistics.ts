import type { NotStoredReason } from '../core/observer.js';
import type { StackedTier } from '../core/stack.js';
import type { Origin } from '../origin/origin.js';
import { type HotKey, HotKeys } from './hot-keys.js';

export interface TierStats {
  store: string;
  kind: string;
  hits: number;
  /** For a memory tier: what it holds now. `bytes` is an estimate. */
  entries?: number;
  bytes?: number;
}

export interface LoadStats {
  /** Loads that have ended, `failures` and `timeouts` among them. */
  count: number;
  failures: number;
  timeouts: number;
  retries: number;
  /** Loads whose value was not stored, by reason. */
  notStored: Record<NotStoredReason, number>;
  /** In ms. */
  totalTime: number;
  meanTime: number;
  maxTime: number;
  /** Loaders running now, and loads waiting under a concurrency limit. */
  running: number;
  queued: number;
}

/** Counts since the cache was made or `resetStats()` was called. Batch calls count per key. */
export interface CacheStats {
  hits: number;
  misses: number;
  /** `hits / (hits + misses)`, or 0 before the first read. */
  hitRatio: number;
  /** Answers that were stale: hits, and misses that fell back to the old value. */
  stale: number;
  coalesced: number;
  sets: number;
  deletes: number;
  evictions: number;
  expirations: number;
  errors: number;
  tiers: TierStats[];
  loads: LoadStats;
  /** With the `hotKeys` option: the most read keys, hottest first. */
  hotKeys?: HotKey[];
}

const COUNTS = [
  'misses',
  'stale',
  'coalesced',
  'sets',
  'deletes',
  'evictions',
  'expirations',
  'errors',
] as const;
const LOAD_COUNTS = ['count', 'failures', 'timeouts', 'retries', 'totalTime'] as const;

export class Counters {
  /** By tier. */
  readonly hits: Float64Array;
  readonly hotKeys: HotKeys | undefined;
  misses = 0;
  stale = 0;
  coalesced = 0;
  sets = 0;
  deletes = 0;
  evictions = 0;
  expirations = 0;
  errors = 0;
  readonly loads = { count: 0, failures: 0, timeouts: 0, retries: 0, totalTime: 0, maxTime: 0 };
  readonly notStored: Record<NotStoredReason, number> = {
    undefined: 0,
    'not-cacheable': 0,
    skipped: 0,
    superseded: 0,
    'tag-invalidated': 0,
    unstorable: 0,
    'tier-failed': 0,
    timeout: 0,
    closed: 0,
  };

  constructor(tierCount: number, hotKeys: number) {
    this.hits = new Float64Array(tierCount);
    this.hotKeys = hotKeys > 0 ? new HotKeys(hotKeys) : undefined;
  }

  /** Adds the counts of `other` to these. Hot keys are left out. */
  add(other: Counters): this {
    other.hits.forEach((count, tier) => {
      (this.hits[tier] as number) += count;
    });
    for (const name of COUNTS) this[name] += other[name];
    for (const name of LOAD_COUNTS) this.loads[name] += other.loads[name];
    for (const reason of Object.keys(other.notStored) as NotStoredReason[]) {
      this.notStored[reason] += other.notStored[reason];
    }
    this.loads.maxTime = Math.max(this.loads.maxTime, other.loads.maxTime);
    return this;
  }

  snapshot(tiers: readonly StackedTier[], { running, queued }: Origin): CacheStats {
    const { hits: byTier, hotKeys, loads, notStored, ...counts } = this;
    const hits = byTier.reduce((sum, count) => sum + count, 0);
    return {
      hits,
      hitRatio: hits === 0 ? 0 : hits / (hits + this.misses),
      ...counts,
      tiers: tiers.map((tier) => ({
        store: tier.label,
        kind: tier.driver.kind,
        hits: byTier[tier.index] ?? 0,
        ...(tier.sync ? tier.driver.usage() : undefined),
      })),
      loads: {
        ...loads,
        notStored: { ...notStored },
        meanTime: loads.totalTime / (loads.count || 1),
        running,
        queued,
      },
      ...(hotKeys && { hotKeys: hotKeys.hottest() }),
    };
  }
}
