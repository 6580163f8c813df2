import { type DeserializedData, Keyv } from 'keyv';
import { parseTtl } from '../../../support/duration.js';
import { hasMethods } from '../shape.js';
import type { AdapterProfile } from './profile.js';

/** The members of the cacheable package's `Cacheable` that the adapter uses. */
export interface Cacheable {
  readonly primary: Keyv;
  readonly secondary?: Keyv | undefined;
  readonly ttl?: unknown;
  /** Absent before version 2. */
  getRaw?(key: string): Promise<unknown>;
  set(key: string, value: unknown, ttl?: number): Promise<unknown>;
  delete(key: string): Promise<unknown>;
  clear(): Promise<void>;
  disconnect?(): Promise<void>;
  on?(event: string, listener: (error: unknown) => void): unknown;
}

export function isCacheable(store: object): store is Cacheable {
  return 'nonBlocking' in store && hasMethods(Reflect.get(store, 'primary'), 'get');
}

/** A Keyv that passes keys and values to the Cacheable as they are, as cache-manager does. */
export function keyvOnCacheable(cacheable: Cacheable): Keyv {
  const store = new CacheableAdapter(cacheable);
  const unchanged = { serialize: undefined, deserialize: undefined, useKeyPrefix: false };
  return new Keyv({ store, ttl: store.ttl, ...unchanged });
}

/** Goes through the Cacheable's own methods, so that its hooks, statistics and sync still work. */
export class CacheableAdapter {
  /** The Cacheable's default TTL, if it applies to every layer. */
  readonly ttl: number | undefined;
  readonly #cacheable: Cacheable;

  constructor(cacheable: Cacheable) {
    this.#cacheable = cacheable;
    this.ttl = this.layers.some((layer) => layer.ttl) ? undefined : readTtl(cacheable.ttl);
  }

  get layers(): Keyv[] {
    const { primary, secondary } = this.#cacheable;
    return secondary ? [primary, secondary] : [primary];
  }

  async get(key: string): Promise<unknown> {
    const { primary, secondary, getRaw } = this.#cacheable;
    if (getRaw) return getRaw.call(this.#cacheable, key);
    return (await primary.get(key, { raw: true })) ?? secondary?.get(key, { raw: true });
  }

  set(key: string, { value }: DeserializedData<unknown>, ttl?: number): Promise<unknown> {
    // The Keyv has applied the default TTL already, so none means that the caller asked for none.
    return this.#cacheable.set(key, value, ttl ?? (this.ttl && 0));
  }

  delete(key: string): Promise<unknown> {
    return this.#cacheable.delete(key);
  }

  clear(): Promise<void> {
    return this.#cacheable.clear();
  }

  async disconnect(): Promise<void> {
    await this.#cacheable.disconnect?.();
  }

  on(event: string, listener: (error: unknown) => void): void {
    this.#cacheable.on?.(event, listener);
  }
}

/** Undefined for a form that only cacheable reads, which then applies it by itself. */
function readTtl(ttl: unknown): number | undefined {
  try {
    const parsed = parseTtl(ttl as number, 'ttl');
    return parsed === Infinity ? undefined : parsed;
  } catch {
    return undefined;
  }
}

export function cacheableProfile(layers: AdapterProfile[]): AdapterProfile {
  async function* list(wanted: (key: string) => boolean): AsyncIterable<string[]> {
    for (const layer of layers) yield* layer.list?.(wanted) ?? [];
  }
  async function force(): Promise<void> {
    await Promise.all(layers.map((layer) => layer.force?.()));
  }
  return {
    inProcess: layers.every((layer) => layer.inProcess),
    ownsData: false,
    list: layers.every((layer) => layer.list) ? list : undefined,
    isOffline: () => layers.some((layer) => layer.isOffline?.()),
    force: layers.some((layer) => layer.force) ? force : undefined,
    release: () => !layers.map((layer) => layer.release?.()).includes(false),
  };
}
