export const KEYS = 5000;
export const CONNECTIONS = 64;

/** The server whose handler calls the loader itself. Its cost is taken off everyone else's. */
export const NO_CACHE = 'no cache';

export const RELEASE = 'aa4a365';
/** Built from git history. It runs only when `--contender` gives this whole name. */
export const RELEASED = `tierkeep/${RELEASE}`;

/** It sends plain commands, so Redis's CPU time for the others is given as a multiple of its own. */
export const REDIS_YARDSTICK = 'cache-manager/fastest';

export interface Workload {
  readonly title: string;
  /** What every request must do. The benchmark fails if one does not. */
  readonly kind: 'hit' | 'miss' | 'set' | 'limiter';
  readonly isCluster: boolean;
  readonly contenders: readonly string[];
  readonly target: {
    contender: string;
    /** Over the best peer that waits for Redis if the contender does, and otherwise does not. */
    ratio: number;
    stretch?: number;
    /** The most that Redis's own CPU time may be, over that for `REDIS_YARDSTICK`. */
    redisAtMost?: number;
  };
}

/** Whether each request stores a row under a new key, in memory and in Redis. */
export const writes = (kind: Workload['kind']): boolean => kind === 'miss' || kind === 'set';

/** A non-blocking set-up answers before Redis has the value. */
export const isBlocking = (contender: string): boolean => !contender.endsWith('/non-blocking');

const OURS = ['tierkeep', RELEASED, 'tierkeep/keyv'];
const PEERS = [
  ...['cache-manager/fastest', 'cacheable/fastest'],
  ...['bentocache/fastest', 'bentocache/unpipelined'],
];

const HITS = [...OURS, ...PEERS, 'bare'];
const WRITES = [
  ...[...OURS, 'tierkeep/non-blocking'],
  ...[...PEERS, 'cache-manager/non-blocking', 'cacheable/non-blocking'],
  'bare',
];

export const WORKLOADS: Record<string, Workload> = {
  'service-hit': {
    title: 'Redis hit',
    kind: 'hit',
    isCluster: false,
    contenders: HITS,
    target: { contender: 'tierkeep', ratio: 2, stretch: 3 },
  },
  'service-miss': {
    title: 'Miss through memory and Redis',
    kind: 'miss',
    isCluster: false,
    contenders: WRITES,
    target: { contender: 'tierkeep', ratio: 1.2, stretch: 1.4, redisAtMost: 1.7 },
  },
  'service-set': {
    title: 'Set in memory and Redis',
    kind: 'set',
    isCluster: false,
    contenders: WRITES,
    target: { contender: 'tierkeep', ratio: 1 },
  },
  'cluster-hit': {
    title: 'Hit on a cluster of 3 primaries',
    kind: 'hit',
    isCluster: true,
    contenders: HITS,
    target: { contender: 'tierkeep', ratio: 1.3 },
  },
  'cluster-miss': {
    title: 'Miss through memory and that cluster',
    kind: 'miss',
    isCluster: true,
    contenders: WRITES,
    target: { contender: 'tierkeep', ratio: 0.8, stretch: 1, redisAtMost: 2.4 },
  },
  'cluster-set': {
    title: 'Set in memory and that cluster',
    kind: 'set',
    isCluster: true,
    contenders: WRITES,
    target: { contender: 'tierkeep', ratio: 0.9, redisAtMost: 3.6 },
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
