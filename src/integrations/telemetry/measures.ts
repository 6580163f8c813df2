import type { CacheHealth, TierHealth } from '../../cache/cache-manager.js';
import type { CacheStats, TierStats } from '../../cache/statistics.js';
import type { RateLimiterStats } from '../../rate-limit/index.js';

export type Labels = Readonly<Record<string, string>>;
export type Sample = readonly [value: number, labels?: Labels];

/** One metric, in terms that Prometheus and OpenTelemetry share. */
export interface Measure<State> {
  /** In OpenTelemetry's form, after the prefix. */
  readonly name: string;
  /** A `count` only grows. A `level` adds up across processes. A `flag` is 1 when all is well. */
  readonly kind: 'count' | 'level' | 'flag';
  readonly help: string;
  readonly labels?: readonly string[];
  readonly unit?: 'bytes';
  read(state: State): number | readonly Sample[];
}

interface CacheState {
  readonly stats: CacheStats;
  readonly health: CacheHealth;
  readonly circuitsOpened: number;
}

export const LOAD_OUTCOMES = ['success', 'error', 'timeout'] as const;
export const LOAD_DURATION_HELP = 'Time that loads took, with their retries and queueing.';
/** In seconds. */
export const LOAD_BUCKETS = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10];

function count<State>(name: string, help: string, read: (state: State) => number): Measure<State> {
  return { name, kind: 'count', help, read };
}

function level<State>(name: string, help: string, read: (state: State) => number): Measure<State> {
  return { name, kind: 'level', help, read };
}

/** A tier for which `read` has no number has no series. */
function perTier(
  name: string,
  kind: Measure<CacheState>['kind'],
  help: string,
  read: (tier: TierStats & Partial<TierHealth>) => number | undefined,
): Measure<CacheState> {
  return {
    name,
    kind,
    help,
    labels: ['tier', 'kind'],
    read: ({ stats, health }) =>
      stats.tiers.flatMap((tier, index): Sample[] => {
        const value = read({ ...health.tiers[index], ...tier });
        return value === undefined ? [] : [[value, { tier: String(index), kind: tier.kind }]];
      }),
  };
}

export const CACHE_MEASURES: readonly Measure<CacheState>[] = [
  perTier('hits', 'count', 'Reads that a tier answered.', (tier) => tier.hits),
  count('misses', 'Reads that no tier answered.', ({ stats }) => stats.misses),
  count('stale_answers', 'Reads answered with a stale value.', ({ stats }) => stats.stale),
  count('coalesced', "Calls that shared another's lookup or load.", ({ stats }) => stats.coalesced),
  count('sets', 'Values stored.', ({ stats }) => stats.sets),
  count('deletes', 'Keys deleted.', ({ stats }) => stats.deletes),
  count('evictions', 'Entries dropped to make room.', ({ stats }) => stats.evictions),
  count('expirations', 'Expired entries freed.', ({ stats }) => stats.expirations),
  count('errors', 'Failures reported as error events.', ({ stats }) => stats.errors),
  count('load.retries', 'Repeated calls of a failed loader.', ({ stats }) => stats.loads.retries),
  count('load.circuit_opens', "Times a loader's circuit opened.", (state) => state.circuitsOpened),
  {
    name: 'loads.not_stored',
    kind: 'count',
    help: 'Loads whose value was not stored.',
    labels: ['reason'],
    read: ({ stats }) =>
      Object.entries(stats.loads.notStored).map(([reason, count]) => [count, { reason }]),
  },
  level('loads.running', 'Loaders that are running.', ({ stats }) => stats.loads.running),
  level('loads.queued', 'Loads held by a concurrency limit.', ({ stats }) => stats.loads.queued),
  perTier('tier.entries', 'level', 'Entries in a memory tier.', (tier) => tier.entries),
  {
    ...perTier('tier.size', 'level', 'Estimated size of a memory tier.', (tier) => tier.bytes),
    unit: 'bytes',
  },
  perTier('tier.up', 'flag', "1 while the tier's breaker lets calls through.", (tier) =>
    Number(tier.state === 'up'),
  ),
  {
    name: 'tier.node.up',
    kind: 'flag',
    help: '1 while one server of a tier is in use.',
    labels: ['tier', 'kind', 'node'],
    read: ({ health }) =>
      health.tiers.flatMap(({ kind, nodes = [] }, index) =>
        nodes.map(
          ({ node, state }): Sample => [
            Number(state === 'up'),
            { tier: String(index), kind, node },
          ],
        ),
      ),
  },
  perTier('tier.pending_writes', 'level', 'Writes on their way.', (tier) => tier.pendingWrites),
  perTier('tier.pending_repairs', 'level', 'Writes it missed.', (tier) => tier.pendingRepairs),
  {
    name: 'bus.up',
    kind: 'flag',
    help: "1 while other processes' invalidations are heard.",
    read: ({ health: { bus } }) => (bus ? Number(bus.state === 'up') : []),
  },
];

export const LIMITER_MEASURES: readonly Measure<RateLimiterStats>[] = [
  {
    name: 'limiter.decisions',
    kind: 'count',
    help: 'Requests that a rate limiter allowed or refused.',
    labels: ['decision'],
    read: ({ allowed, refused }) => [
      [allowed, { decision: 'allowed' }],
      [refused, { decision: 'refused' }],
    ],
  },
  count('limiter.store_errors', 'Calls decided without the store.', (stats) => stats.storeErrors),
  count('limiter.evictions', 'Live keys pushed out by maxKeys.', (stats) => stats.evictions),
  level('limiter.waiting', 'Calls that wait for a permit.', (stats) => stats.waiting),
  level('limiter.keys', 'Keys held in memory.', (stats) => stats.keys),
  {
    name: 'limiter.store.up',
    kind: 'flag',
    help: "1 while the limiter's store is in use.",
    read: (stats) => Number(stats.storeAvailable),
  },
  {
    name: 'limiter.node.up',
    kind: 'flag',
    help: "1 while one server of the limiter's store is in use.",
    labels: ['node'],
    read: ({ nodes = [] }) =>
      nodes.map(({ name, available }) => [Number(available), { node: name }]),
  },
];
