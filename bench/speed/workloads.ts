import { CACHE_PEERS } from '../contenders/names.js';
import type { SpeedTarget } from '../harness/race.js';

export const KEYS = 5000;

export interface Workload {
  readonly title: string;
  readonly tiers: readonly ('memory' | 'redis')[];
  /** Where every answer must come from. The benchmark fails if one does not. */
  readonly source: 'memory' | 'redis' | 'loader';
  readonly callers: number;
  /** Calls a memoized function in place of `wrap`. */
  readonly memoized?: boolean;
  readonly contenders: readonly string[];
  readonly targets: readonly SpeedTarget[];
}

const EVERYONE = ['tierkeep', 'tierkeep/keyv', ...CACHE_PEERS, 'bare'];

/** For someone who changes only the import: both libraries on the very same Keyv stores. */
const onSameStores = (ratio: number): SpeedTarget => ({
  contender: 'tierkeep/keyv',
  rival: 'cache-manager/fastest',
  ratio,
});

export const WORKLOADS: Record<string, Workload> = {
  'memory-hit': {
    title: 'Memory hit',
    tiers: ['memory'],
    source: 'memory',
    callers: 1,
    contenders: [...EVERYONE, 'layered-loader'],
    targets: [
      { contender: 'tierkeep', rival: 'cache-manager/fastest', ratio: 4, stretch: 5 },
      { contender: 'tierkeep', rival: 'cacheable/fastest', ratio: 4, stretch: 5 },
      { contender: 'tierkeep', rival: 'layered-loader', ratio: 1 },
      onSameStores(1),
    ],
  },
  'tiered-hit': {
    title: 'Memory hit in front of Redis',
    tiers: ['memory', 'redis'],
    source: 'memory',
    callers: 1,
    contenders: ['tierkeep', 'tierkeep/tagged', ...CACHE_PEERS, 'bare'],
    targets: [
      { contender: 'tierkeep', ratio: 4, stretch: 5 },
      { contender: 'tierkeep/tagged', ratio: 2 },
    ],
  },
  'redis-hit-64': {
    title: 'Redis hit, 64 callers',
    tiers: ['redis'],
    source: 'redis',
    callers: 64,
    contenders: EVERYONE,
    targets: [{ contender: 'tierkeep', ratio: 2 }, onSameStores(1.2)],
  },
  'redis-hit-1': {
    title: 'Redis hit, 1 caller',
    tiers: ['redis'],
    source: 'redis',
    callers: 1,
    contenders: EVERYONE,
    targets: [{ contender: 'tierkeep', ratio: 1 }, onSameStores(0.95)],
  },
  cold: {
    title: 'Miss through memory and Redis, 64 callers',
    tiers: ['memory', 'redis'],
    source: 'loader',
    callers: 64,
    // The two extra set-ups answer before Redis has the value.
    contenders: [
      'tierkeep',
      'tierkeep/keyv',
      ...CACHE_PEERS,
      'cache-manager/non-blocking',
      'cacheable/non-blocking',
      'bare',
    ],
    targets: [{ contender: 'tierkeep', ratio: 1 }, onSameStores(1)],
  },
  memoize: {
    title: 'Memoized function, memory hit',
    tiers: ['memory'],
    source: 'memory',
    callers: 1,
    memoized: true,
    contenders: [
      'tierkeep/number',
      'tierkeep/string',
      'async-cache-dedupe/number',
      'async-cache-dedupe/string',
    ],
    targets: [
      { contender: 'tierkeep/number', ratio: 1.5, rival: 'async-cache-dedupe/number' },
      { contender: 'tierkeep/string', ratio: 1.5, rival: 'async-cache-dedupe/string' },
    ],
  },
};
