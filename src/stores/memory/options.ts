import { type Duration, parseTtl } from '../../support/duration.js';
import { checkBoolean, checkChoice, checkCount, invalidOption } from '../../support/validate.js';
import type { Bounds } from './policy.js';

const DEFAULT_MAX = 100_000;
const DEFAULT_SWEEP_INTERVAL = 30_000;
/** V8 refuses to grow a Map past 2^24 places, and one with turnover needs two for each entry. */
const LARGEST_MAX = 8_000_000;

export interface MemoryStoreOptions {
  /** The most entries to keep, up to 8,000,000. Default: 100,000. */
  readonly max?: number | undefined;
  /** The most bytes to keep, as estimated on each write. `max` applies too. Default: no limit. */
  readonly maxBytes?: number | undefined;
  /** An entry whose key and value are estimated at more bytes is not kept. Default: no limit. */
  readonly maxEntryBytes?: number | undefined;
  /** The lifetime of an entry that is written without one. Default: no expiry. */
  readonly ttl?: Duration | undefined;
  /** The longest that an entry is kept here. It does not move its refresh time. Default: no limit. */
  readonly maxTtl?: Duration | undefined;
  /** The pause between sweeps that free expired entries. `0` turns them off. Default: `'30s'`. */
  readonly sweepInterval?: Duration | undefined;
  /** Copies values on each write and each read, so that callers never share one. Default: false. */
  readonly clone?: boolean | undefined;
  /** Deeply freezes each value that is written, in place. Default: false. */
  readonly freeze?: boolean | undefined;
  /**
   * What to evict: the least recently used entry, or with `'tinylfu'` the less frequently used of an
   * old entry and a newer one. Default: `'lru'`.
   */
  readonly policy?: 'lru' | 'tinylfu' | undefined;
}

export const OPTION_NAMES = [
  'max',
  'maxBytes',
  'maxEntryBytes',
  'ttl',
  'maxTtl',
  'sweepInterval',
  'clone',
  'freeze',
  'policy',
] as const satisfies readonly (keyof MemoryStoreOptions)[];

/** Checked options. A limit that is not set is `Infinity`. */
export interface MemorySettings extends Bounds {
  readonly maxEntryBytes: number;
  readonly ttl: number;
  readonly maxTtl: number;
  readonly sweepInterval: number;
  readonly clone: boolean;
  readonly freeze: boolean;
  readonly policy: 'lru' | 'tinylfu';
}

export function toSettings(options: MemoryStoreOptions): MemorySettings {
  const max = checkCount(options.max ?? DEFAULT_MAX, 'max');
  if (max > LARGEST_MAX) throw invalidOption('max', max, `${LARGEST_MAX} or less`);
  const clone = checkBoolean(options.clone ?? false, 'clone');
  const freeze = checkBoolean(options.freeze ?? false, 'freeze');
  if (clone && freeze) throw invalidOption('freeze', freeze, 'false when clone is set');
  const maxBytes = byteLimit(options.maxBytes, 'maxBytes');
  const maxEntryBytes = byteLimit(options.maxEntryBytes, 'maxEntryBytes');
  return {
    max,
    maxBytes,
    maxEntryBytes,
    measured: maxBytes !== Infinity || maxEntryBytes !== Infinity,
    ttl: parseTtl(options.ttl ?? 0, 'ttl'),
    maxTtl: parseTtl(options.maxTtl ?? 0, 'maxTtl'),
    sweepInterval: parseTtl(options.sweepInterval ?? DEFAULT_SWEEP_INTERVAL, 'sweepInterval'),
    clone,
    freeze,
    policy: checkChoice(options.policy ?? 'lru', 'policy', ['lru', 'tinylfu']),
  };
}

function byteLimit(value: number | undefined, name: string): number {
  return value === undefined || value === Infinity ? Infinity : checkCount(value, name);
}
