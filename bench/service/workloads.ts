export const KEYS = 5000;

/** The server whose handler calls the loader itself. Its cost is taken off everyone else's. */
export const NO_CACHE = 'no cache';

export interface Workload {
  readonly title: string;
  /** What every request must do. The benchmark fails if one does not. */
  readonly kind: 'hit' | 'miss' | 'limiter';
  readonly isCluster: boolean;
  readonly contenders: readonly string[];
  readonly target: { contender: string; ratio: number; stretch?: number };
}

const HITS = [
  'tierkeep',
  ...['cache-manager/fastest', 'cacheable/fastest'],
  ...['bentocache/fastest', 'bentocache/unpipelined'],
  'bare',
];

// The two extra set-ups answer before Redis has the value.
const MISSES = HITS.toSpliced(-1, 0, 'cache-manager/non-blocking', 'cacheable/non-blocking');

export const WORKLOADS: Record<string, Workload> = {
  'service-hit': {
    title: 'Redis hit',
    kind: 'hit',
    isCluster: false,
    contenders: HITS,
    target: { contender: 'tierkeep', ratio: 1.4, stretch: 2 },
  },
  'service-miss': {
    title: 'Miss through memory and Redis',
    kind: 'miss',
    isCluster: false,
    contenders: MISSES,
    target: { contender: 'tierkeep', ratio: 1, stretch: 1.4 },
  },
  'cluster-hit': {
    title: 'Hit on a cluster of 3 primaries',
    kind: 'hit',
    isCluster: true,
    contenders: HITS,
    target: { contender: 'tierkeep', ratio: 1.1, stretch: 1.4 },
  },
  'cluster-miss': {
    title: 'Miss through memory and that cluster',
    kind: 'miss',
    isCluster: true,
    contenders: MISSES,
    target: { contender: 'tierkeep', ratio: 0.8, stretch: 1 },
  },
  'service-limiter': {
    title: 'Rate limiter on Redis',
    kind: 'limiter',
    isCluster: false,
    contenders: [
      ...['tierkeep/fixed-window', 'tierkeep/sliding-window'],
      ...['rate-limiter-flexible/readme', 'rate-limiter-flexible/fastest'],
      'rate-limiter-flexible/node-redis',
    ],
    target: { contender: 'tierkeep/fixed-window', ratio: 1.2 },
  },
};
