import type { Keyv } from 'keyv';
import type { CoreSettings } from '../core/core.js';
import type { DefaultOptions } from '../policy/options.js';
import { BASE_POLICY, DEFAULT_OPTIONS, resolvePolicy } from '../policy/policy.js';
import { defaultStore, type Store, toKeyv } from '../stores/keyv/index.js';
import { hasMethods } from '../stores/keyv/shape.js';
import { type Duration, parseDuration, parseTtl } from '../support/duration.js';
import { checkLogger, type Logger } from '../support/logger.js';
import { uniqueId } from '../support/unique-id.js';
import {
  checkBoolean,
  checkCount,
  checkFunction,
  checkText,
  invalidOption,
} from '../support/validate.js';
import type { Bus } from '../tier/bus.js';
import { warnOfIgnoredOptions, warnOfIgnoredStore } from './reporter.js';

/** The options of a cache. Those that `wrap` also takes are the defaults of every call. */
export interface CreateCacheOptions extends DefaultOptions {
  /** The tiers, fastest first: Keyv 5 or 6 instances, bare adapters or Maps. Default: one `memoryStore()`. */
  stores?: readonly Store[] | undefined;
  /** Names the cache in metrics and diagnostics. Default: a random id. */
  cacheId?: string | undefined;
  /** How long to wait for a tier that is silent. Time in a queue, and a long reply that is moving, do not count. `0` waits for ever. Default: 500 ms. */
  storeTimeout?: Duration | undefined;
  /** How long `disconnect()` waits for queued writes. Default: 5 s. */
  disconnectTimeout?: Duration | undefined;
  /** Carries invalidations when the shared tier is not a `redisStore`. `false` sends and hears none. Default: the `redisStore`'s own. */
  bus?: Bus | false | undefined;
  /** Whether loads take a lease in a `redisStore`, so that one process loads and no old load is stored. Default: true. */
  leases?: boolean | undefined;
  /** How long a lease outlasts a process that died. At least 100 ms. Default: 3 s. */
  leaseTtl?: Duration | undefined;
  /** How long local tiers keep serving while the bus is down. Default: for as long as it is down. */
  maxDisconnected?: Duration | undefined;
  /** The longest key, in characters, with its namespace. Default: 1,048,576. */
  maxKeyLength?: number | undefined;
  /** The largest string, buffer or serialized value. Default: 32 MiB. */
  maxValueBytes?: number | undefined;
  /** How many non-blocking writes may wait for one tier. Past that, their callers wait too. Default: 100,000. */
  maxPendingWrites?: number | undefined;
  /** How many missed writes are remembered for one tier. Past that, it is cleared on its return. Default: 100,000. */
  maxRepairs?: number | undefined;
  /** How many tags' tokens the process remembers. A local entry with a forgotten tag is a miss. Default: those of every entry in memory, and the 100,000 last used. */
  maxTags?: number | undefined;
  /** How many of the most read keys `stats()` lists. Default: 0. */
  hotKeys?: number | undefined;
  /** Gets changes of state, and the first failure of each cause: pino, winston, Nest's logger or `console`. Default: none, and a failure that nobody listens for is a process warning. */
  logger?: Logger | undefined;
  /** With `false` every read misses, nothing is stored and no connection is made. Default: true. */
  enabled?: boolean | undefined;
  /** Given the promise of each background refresh and non-blocking write, so that a serverless host waits for it. Default: none. */
  waitUntil?: ((work: Promise<unknown>) => unknown) | undefined;
}

export interface Settings extends CoreSettings {
  readonly stores: Keyv[];
  readonly cacheId: string;
  /** The `cacheId`, if the user gave one. */
  readonly name: string | undefined;
  readonly disconnectTimeout: number;
  readonly bus: Bus | false | undefined;
  readonly maxDisconnected: number;
  readonly maxKeyLength: number;
  readonly hotKeys: number;
  readonly logger: Logger | undefined;
  readonly enabled: boolean;
  readonly waitUntil: ((work: Promise<unknown>) => unknown) | undefined;
}

const CACHE_OPTIONS = [
  ...DEFAULT_OPTIONS,
  ...['stores', 'cacheId', 'storeTimeout', 'disconnectTimeout', 'bus', 'leases', 'leaseTtl'],
  ...['maxDisconnected', 'maxKeyLength', 'maxValueBytes', 'maxPendingWrites', 'maxRepairs'],
  ...['maxTags', 'hotKeys', 'logger', 'enabled', 'waitUntil'],
];
/** @nestjs/cache-manager hands its module's options on as they are, and cache-manager ignores these. */
const TOLERATED = ['isGlobal', 'namespace', 'max', 'preventStaleWrapWrites'];
const SHORTEST_LEASE = 100;
const LONGEST_LEASE = 86_400_000;

/** `onCustomised` is called if the user later turns the default store into another. */
export function readSettings(options: CreateCacheOptions, onCustomised: () => void): Settings {
  if (hasMethods(options as unknown, 'get', 'set')) {
    warnOfIgnoredStore();
    // cache-manager reads a store as it would options, and finds at most a TTL there.
    const { ttl } = options;
    return readSettings(typeof ttl === 'number' ? { ttl } : {}, onCustomised);
  }
  const given = options?.stores ?? [];
  if (!Array.isArray(given)) throw invalidOption('stores', given, 'an array of stores');
  const site = {
    owner: 'createCache',
    known: [...CACHE_OPTIONS, ...TOLERATED],
    scope: '',
    tierCount: given.length || 1,
  };
  const settings: Settings = {
    policy: resolvePolicy(BASE_POLICY, options, site),
    cacheId: checkText(options.cacheId ?? uniqueId(), 'cacheId'),
    name: options.cacheId ?? undefined,
    storeTimeout: parseTtl(options.storeTimeout ?? 500, 'storeTimeout'),
    disconnectTimeout: parseDuration(options.disconnectTimeout ?? 5000, 'disconnectTimeout'),
    bus: checkBus(options.bus ?? undefined),
    leases: checkBoolean(options.leases ?? true, 'leases'),
    leaseTtl: parseLeaseTtl(options.leaseTtl ?? 3000),
    maxDisconnected: parseDuration(options.maxDisconnected ?? Infinity, 'maxDisconnected'),
    maxKeyLength: checkCount(options.maxKeyLength ?? 2 ** 20, 'maxKeyLength'),
    maxValueBytes: checkCount(options.maxValueBytes ?? 32 * 1024 * 1024, 'maxValueBytes'),
    maxPendingWrites: checkCount(options.maxPendingWrites ?? 100_000, 'maxPendingWrites'),
    maxRepairs: checkCount(options.maxRepairs ?? 100_000, 'maxRepairs'),
    maxTags: ifGiven(options.maxTags, (count) => checkCount(count, 'maxTags')),
    hotKeys: checkCount(options.hotKeys ?? 0, 'hotKeys', 0),
    logger: ifGiven(options.logger, checkLogger),
    enabled: checkBoolean(options.enabled ?? true, 'enabled'),
    waitUntil: ifGiven(options.waitUntil, (waitUntil) => checkFunction(waitUntil, 'waitUntil')),
    stores: given.length === 0 ? [defaultStore(onCustomised)] : Array.from(given, toKeyv),
  };
  warnOfIgnoredOptions(options, settings.logger);
  return settings;
}

function ifGiven<T>(value: T | undefined, check: (value: T) => T): T | undefined {
  return value === undefined || value === null ? undefined : check(value);
}

function checkBus(bus: Bus | false | undefined): Bus | false | undefined {
  if (bus === undefined || bus === false) return bus;
  if (typeof bus.publish === 'function' && typeof bus.subscribe === 'function') return bus;
  throw invalidOption('bus', bus, 'false, or an object with publish and subscribe');
}

function parseLeaseTtl(value: Duration): number {
  const ttl = parseDuration(value, 'leaseTtl');
  if (ttl >= SHORTEST_LEASE && ttl <= LONGEST_LEASE) return ttl;
  throw invalidOption('leaseTtl', value, 'between 100 ms and one day');
}
