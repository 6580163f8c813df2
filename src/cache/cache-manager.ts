import type { Keyv } from 'keyv';
import { type Duration, parseTtl } from '../support/duration.js';
import type { Listener } from '../support/emitter.js';
import { checkBoolean, checkOptions } from '../support/validate.js';
import { Engine } from './engine.js';
import type { CacheEvents } from './events.js';
import { type CacheHealth, healthOf } from './health.js';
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

  /** Drains queued writes for up to `disconnectTimeout`, then closes the stores. Safe to call again. */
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
