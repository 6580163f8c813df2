import type { Keyv } from 'keyv';
import type { StackedTier } from '../core/stack.js';
import { bindMethods } from '../support/bind-methods.js';
import { type Duration, parseTtl } from '../support/duration.js';
import type { Listener } from '../support/emitter.js';
import { checkBoolean, checkOptions } from '../support/validate.js';
import { Engine } from './engine.js';
import type { CacheEvents } from './events.js';
import type { Hook, HookName } from './hooks.js';
import { type CreateCacheOptions, readSettings } from './options.js';
import { Scope } from './scope.js';
import type { CacheStats } from './statistics.js';
import { CacheView } from './view.js';

/** A cache over ordered stores, fastest first. Its namespaces share its events, hooks and counts. */
export class CacheManager extends CacheView {
  /** The tiers, as Keyv instances. Writing to one directly bypasses the cache's guarantees. */
  readonly stores: Keyv[];
  readonly #engine: Engine;
  #disconnected: Promise<undefined> | undefined;

  constructor(options: CreateCacheOptions = {}) {
    const engine: Engine = new Engine(readSettings(options, () => engine.reopen()));
    super(new Scope(engine, '', engine.settings.policy));
    this.#engine = engine;
    this.stores = [...engine.settings.stores];
    // Last: a field added after so many methods makes V8 keep the cache as a hash table, which is slower.
    bindMethods(this);
  }

  cacheId(): string {
    return this.#engine.settings.cacheId;
  }

  /** A listener that throws or rejects is reported as an `error` event, and breaks nothing. */
  on<Name extends keyof CacheEvents>(event: Name, listener: Listener<CacheEvents[Name]>): this {
    this.#engine.monitor.events.on(event, listener);
    if (event === 'invalidated') this.#engine.subscription?.start();
    return this;
  }

  once<Name extends keyof CacheEvents>(event: Name, listener: Listener<CacheEvents[Name]>): this {
    this.#engine.monitor.events.once(event, listener);
    if (event === 'invalidated') this.#engine.subscription?.start();
    return this;
  }

  off<Name extends keyof CacheEvents>(event: Name, listener: Listener<CacheEvents[Name]>): this {
    this.#engine.monitor.events.off(event, listener);
    return this;
  }

  /** Hooks are awaited in order. A `before` hook that throws refuses the operation. */
  onHook<Name extends HookName>(name: Name, hook: Hook<Name>): this {
    this.#engine.hooks.add(name, hook);
    return this;
  }

  offHook<Name extends HookName>(name: Name, hook: Hook<Name>): this {
    this.#engine.hooks.remove(name, hook);
    return this;
  }

  /** With `lifetime: true` the counts ignore `resetStats()`, as metrics need, and omit `hotKeys`. */
  stats(options: { lifetime?: boolean | undefined } = {}): CacheStats {
    checkOptions(options, ['lifetime'], 'stats');
    const { monitor, origin, stack } = this.#engine;
    const lifetime = checkBoolean(options.lifetime ?? false, 'lifetime');
    return (lifetime ? monitor.lifetime() : monitor.counters).snapshot(stack.tiers, origin);
  }

  resetStats(): void {
    this.#engine.monitor.reset();
  }

  /** Each tier's state as the cache last saw it. It asks no store. */
  health(): CacheHealth {
    return healthOf(this.#engine, this.#disconnected !== undefined);
  }

  /**
   * Resolves once every tier answers and the bus has subscribed. Rejects with the cause if one
   * cannot, or after `timeout` (default 10 s). The cache works without this call, and after it fails.
   */
  async ready(options: { timeout?: Duration | undefined } = {}): Promise<void> {
    checkOptions(options, ['timeout'], 'ready');
    await this.#engine.connect(parseTtl(options.timeout ?? 10_000, 'timeout'));
  }

  /** Waits until every write called so far, awaited or not, has landed or been queued as a repair. */
  flush(): Promise<void> {
    return this.#engine.flush(false);
  }

  /**
   * Drains queued writes for up to `disconnectTimeout`, then closes the stores. Safe to call again.
   * A later write or delete opens them for as long as it takes.
   */
  disconnect(): Promise<undefined> {
    this.#disconnected ??= this.#engine.shutDown();
    return this.#disconnected;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.disconnect();
  }
}

/** Makes a cache. Without `stores` it has one bounded memory tier. */
export function createCache(options?: CreateCacheOptions): CacheManager {
  return new CacheManager(options ?? undefined);
}

/** How one server of a tier stands. */
interface NodeHealth {
  /** Its address. */
  node: string;
  /** `down` while its breaker is open. */
  state: 'up' | 'down';
  /** Failures since its last success, and the latest of them. */
  failures: number;
  error: Error | undefined;
}

export interface TierHealth {
  store: string;
  kind: string;
  /** `down` while its breaker is open, or the breaker of every one of its `nodes`. */
  state: 'up' | 'down' | 'closed';
  /** Failures since its last success. */
  failures: number;
  /** The latest of them, or else why a clear has not been carried out. */
  error: Error | undefined;
  pendingWrites: number;
  pendingRepairs: number;
  /** Each server of a tier that has several. */
  nodes?: NodeHealth[];
  /** Advice on how its server is set up, if there is any. */
  warnings?: string[];
}

export interface CacheHealth {
  /** `degraded` while a tier, a node or the bus is down, or a clear is owed. The cache still answers. */
  status: 'up' | 'degraded' | 'closed';
  tiers: TierHealth[];
  /** Absent if the cache hears no other process. */
  bus?: { state: 'connecting' | 'up' | 'down' | 'closed'; error: Error | undefined };
}

export function healthOf({ stack, subscription, busRelay }: Engine, closed: boolean): CacheHealth {
  const reports = stack.tiers.map(reportOn);
  const sender = busRelay && reportOn(busRelay.tier).health;
  const bus = subscription && {
    state: sender?.state === 'down' && !closed ? ('down' as const) : subscription.state,
    error: subscription.error ?? sender?.error,
  };
  const degraded = bus?.state === 'down' || reports.some((report) => report.degraded);
  return {
    status: closed ? 'closed' : degraded ? 'degraded' : 'up',
    tiers: reports.map(({ health }) => (closed ? { ...health, state: 'closed' } : health)),
    ...(bus && { bus }),
  };
}

function reportOn(tier: StackedTier): { health: TierHealth; degraded: boolean } {
  const remote = tier.sync ? undefined : tier;
  const nodes = (remote?.nodes.current() ?? []).map(({ name, breaker }): NodeHealth => {
    const { open, failures, error } = breaker;
    return { node: name, state: open ? 'down' : 'up', failures, error };
  });
  const down = nodes.filter(({ state }) => state === 'down');
  const isDown = down.length > 0 && down.length === nodes.length;
  const notCleared = remote?.outbox.sweeps.failure();
  const warnings = [...(remote?.driver.warnings?.() ?? [])];
  const health: TierHealth = {
    store: tier.label,
    kind: tier.driver.kind,
    state: remote?.nodes.closed ? 'closed' : isDown ? 'down' : 'up',
    failures: Math.max(0, ...nodes.map(({ failures }) => failures)),
    error: [...down, ...nodes].find(({ error }) => error)?.error ?? notCleared,
    pendingWrites: remote?.outbox.writes.size ?? 0,
    pendingRepairs: remote?.catchUp.pending ?? 0,
    ...(nodes.length > 1 && { nodes }),
    ...(warnings.length > 0 && { warnings }),
  };
  return { health, degraded: health.state !== 'up' || down.length > 0 || notCleared !== undefined };
}
