import { type Channel, channel } from 'node:diagnostics_channel';
import { LRUCache } from 'lru-cache';
import type { LoadOutcome, MissReason, NotStoredReason, Observer } from '../core/observer.js';
import { Emitter } from '../support/emitter.js';
import { toError } from '../support/errors.js';
import type { Entry } from '../tier/entry.js';
import { RESERVED_PREFIX, TAG_PREFIX } from '../tier/keys.js';
import type { Notice } from '../tier/message.js';
import type { TierPosition } from '../tier/tier.js';
import { type CacheEvents, type ErrorSource, EVENT_NAMES } from './events.js';
import type { Settings } from './options.js';
import { Reporter, startTrace, type Trace } from './reporter.js';
import { Counters } from './statistics.js';

const CHANNELS = Object.fromEntries(
  EVENT_NAMES.map((name) => [name, channel(`tierkeep:${name}`)]),
) as Record<keyof CacheEvents, Channel>;
const MAX_EXPIRED_KEYS = 10_000;
// Every call asks about these, and `wants` is slow for having to serve all names.
const { hit: HITS, miss: MISSES, load: LOADS, set: SETS } = CHANNELS;

/** Turns what happens in a cache into counts, events, `diagnostics_channel` messages and logs. */
export class Monitor implements Observer {
  readonly events = new Emitter<CacheEvents>(EVENT_NAMES, (error) => this.error('listener', error));
  counters: Counters;
  readonly #beforeReset: Counters;
  readonly #cacheId: string;
  readonly #newCounters: () => Counters;
  readonly #reporter: Reporter;
  readonly #trace: Trace | undefined;
  /** Memory frees an expired entry before a read misses it, so this is the only trace of it. */
  #expiredKeys: LRUCache<string, true> | undefined;

  constructor({ cacheId, name, hotKeys, logger, stores: { length: tierCount } }: Settings) {
    this.#reporter = new Reporter(this.events, logger, name);
    this.#trace = startTrace(this.events, name);
    this.#cacheId = cacheId;
    this.#newCounters = () => new Counters(tierCount, hotKeys);
    this.counters = this.#newCounters();
    this.#beforeReset = new Counters(tierCount, 0);
  }

  reset(): void {
    this.#beforeReset.add(this.counters);
    this.counters = this.#newCounters();
  }

  /** The counts as if there had been no reset. */
  lifetime(): Counters {
    return new Counters(this.counters.hits.length, 0).add(this.#beforeReset).add(this.counters);
  }

  /** Check this before building the payload of a frequent event. */
  wants(name: keyof CacheEvents): boolean {
    return this.events.heard[name] || CHANNELS[name].hasSubscribers;
  }

  emit<Name extends keyof CacheEvents>(name: Name, payload: CacheEvents[Name]): void {
    this.events.emit(name, payload);
    if (CHANNELS[name].hasSubscribers) CHANNELS[name].publish({ cacheId: this.#cacheId, payload });
  }

  error(
    source: ErrorSource,
    error: unknown,
    details?: { key?: string | undefined; store?: string },
  ): void {
    this.counters.errors++;
    const heard = this.wants('error');
    this.#trace?.('error', { source, ...details, error });
    if (heard) this.emit('error', { error: toError(error), source, ...details });
    if (source === 'tier' || source === 'bus')
      this.#reporter.failed(source, error, heard, details?.key);
  }

  hit(key: string, entry: Entry, position: TierPosition, now: number): void {
    const { counters } = this;
    (counters.hits[position.index] as number)++;
    if (now >= entry.expires) counters.stale++;
    counters.hotKeys?.count(key);
    if (this.events.heard.hit || HITS.hasSubscribers) this.#emitHit(key, entry, position, now);
  }

  fellBack(key: string, entry: Entry, position: TierPosition): void {
    this.counters.stale++;
    if (this.wants('hit')) this.#emitHit(key, entry, position, Date.now());
  }

  miss(key: string, reason: MissReason = 'absent'): void {
    this.counters.misses++;
    this.counters.hotKeys?.count(key);
    if (!this.events.heard.miss && !MISSES.hasSubscribers) return;
    const hasExpired = this.#expiredKeys?.delete(key) && reason === 'absent';
    this.emit('miss', { key, reason: hasExpired ? 'expired' : reason });
  }

  notStored(key: string, reason: NotStoredReason, error?: unknown): void {
    this.counters.notStored[reason]++;
    if (this.wants('notStored')) this.emit('notStored', withError({ key, reason }, error));
    if (reason === 'unstorable' && error !== undefined) {
      this.#reporter.failed('value', error, this.wants('error'), key);
    }
  }

  coalesced(key: string): void {
    this.counters.coalesced++;
    if (this.wants('coalesced')) this.emit('coalesced', { key });
  }

  loaded(
    key: string,
    duration: number,
    outcome: LoadOutcome,
    background: boolean,
    error?: unknown,
  ): void {
    const { loads } = this.counters;
    loads.count++;
    loads.totalTime += duration;
    loads.maxTime = Math.max(loads.maxTime, duration);
    if (outcome === 'error') loads.failures++;
    if (outcome === 'timeout') loads.timeouts++;
    if (this.events.heard.load || LOADS.hasSubscribers)
      this.emit('load', withError({ key, duration, outcome, background }, error));
  }

  refreshed(key: string, value: unknown, error?: unknown): void {
    if (this.wants('refresh')) this.emit('refresh', withError({ key, value }, error));
  }

  loadError(key: string, error: unknown): void {
    this.error('load', error, { key });
  }

  onStored(key: string, value: unknown): ((position: TierPosition) => void) | undefined {
    if (!this.events.heard.set && !SETS.hasSubscribers) return undefined;
    return ({ label }) => this.emit('set', { key, value, store: label });
  }

  wrote(key: string, value: unknown, error?: unknown): void {
    if (error === undefined) this.counters.sets++;
    this.#expiredKeys?.delete(key);
    if (this.events.heard.set || SETS.hasSubscribers)
      this.emit('set', withError({ key, value }, error));
  }

  retried(key: string, attempt: number, delay: number, error: unknown): void {
    this.counters.loads.retries++;
    if (this.wants('retry')) this.emit('retry', { key, attempt, delay, error });
  }

  circuitChanged(name: string, state: CacheEvents['circuit']['state']): void {
    this.emit('circuit', { name, state });
  }

  queued(key: string): void {
    if (this.wants('queued')) this.emit('queued', { key });
  }

  tierError({ index, label }: TierPosition, error: Error, key?: string): void {
    this.error(index < 0 ? 'bus' : 'tier', error, { key, store: label });
  }

  tierDown({ index, label }: TierPosition, error: Error, node?: string): void {
    if (index >= 0) this.emit('tierDown', { store: label, tier: index, error, ...at(node) });
    this.#reporter.failed(index < 0 ? 'bus' : 'tier', error, this.wants('error'));
  }

  tierUp({ index, label }: TierPosition, node?: string): void {
    if (index >= 0) this.emit('tierUp', { store: label, tier: index, ...at(node) });
  }

  overflow({ index, label }: TierPosition, queue: 'writes' | 'repairs'): void {
    this.emit('overflow', { store: label, tier: index, queue });
  }

  dropped(
    { label }: TierPosition,
    key: string,
    { value }: Entry,
    reason: 'evict' | 'expire',
  ): void {
    if (key.startsWith(RESERVED_PREFIX)) return;
    if (reason === 'evict') this.counters.evictions++;
    else this.counters.expirations++;
    if (reason === 'expire' && this.wants('miss')) {
      this.#expiredKeys ??= new LRUCache({ max: MAX_EXPIRED_KEYS });
      this.#expiredKeys.set(key, true);
    }
    if (!this.wants(reason)) return;
    // Later, because the store is in the middle of a write, and a listener may write too.
    queueMicrotask(() => this.emit(reason, { key, value, store: label }));
  }

  busDown(error: Error): void {
    this.emit('busDown', { error });
    this.busError(error);
  }

  busUp(): void {
    this.emit('busUp', undefined);
  }

  busError(error: Error): void {
    this.error('bus', error);
  }

  invalidated({ keys = [], pattern, clear = false }: Notice): void {
    if (!this.wants('invalidated')) return;
    this.emit('invalidated', {
      keys: keys.filter((key) => !key.startsWith(RESERVED_PREFIX)),
      tags: keys
        .filter((key) => key.startsWith(TAG_PREFIX))
        .map((key) => key.slice(TAG_PREFIX.length)),
      pattern: pattern?.join('*'),
      clear,
    });
  }

  #emitHit(key: string, { expires }: Entry, { index, label }: TierPosition, now: number): void {
    const timeLeft = Math.max(0, expires - now);
    this.emit('hit', { key, store: label, tier: index, timeLeft, stale: timeLeft === 0 });
  }
}

function at(node: string | undefined): { node: string } | undefined {
  return node === undefined ? undefined : { node };
}

/** As in cache-manager, a payload has no `error` property unless there was one. */
export function withError<T extends object>(payload: T, error: unknown): T & { error?: unknown } {
  return error === undefined ? payload : { ...payload, error };
}
