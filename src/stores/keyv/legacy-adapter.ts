import type { KeyvStoreAdapter, StoredData } from 'keyv';
import { invalidArgument } from '../../support/validate.js';
import { hasMethods } from './shape.js';

/** A store written for cache-manager 5 or earlier. */
export interface CacheManagerStore {
  name: string;
  isCacheable?: (value: unknown) => boolean;
  get(key: string): Promise<unknown>;
  mget(...keys: string[]): Promise<unknown[]>;
  set(key: string, value: unknown, ttl?: number): Promise<unknown>;
  mset(data: Record<string, unknown>, ttl?: number): Promise<void>;
  del(key: string): Promise<void>;
  mdel(...keys: string[]): Promise<void>;
  ttl(key: string, ttl?: number): Promise<number>;
  keys(): Promise<string[]>;
  reset?(): Promise<void>;
  on?(event: string, listener: (...details: unknown[]) => void): void;
  disconnect?(): Promise<void>;
}

/** Lets a Keyv use a store for cache-manager 5: `new Keyv({ store: new KeyvAdapter(store) })`. */
export class KeyvAdapter implements KeyvStoreAdapter {
  opts: unknown;
  namespace?: string | undefined;
  readonly #store: CacheManagerStore;

  constructor(store: CacheManagerStore) {
    if (!hasMethods(store, 'get', 'set')) {
      throw invalidArgument('The store of a KeyvAdapter', store, 'a store for cache-manager 5');
    }
    this.#store = store;
  }

  async get<T>(key: string): Promise<StoredData<T> | undefined> {
    return ((await this.#store.get(key)) ?? undefined) as StoredData<T>;
  }

  async getMany<T>(keys: string[]): Promise<StoredData<T | undefined>[]> {
    return (await this.#store.mget(...keys)) as StoredData<T | undefined>[];
  }

  async has(key: string): Promise<boolean> {
    return Boolean(await this.#store.get(key));
  }

  async set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    await this.#store.set(key, value, ttl);
    return true;
  }

  async delete(key: string): Promise<boolean> {
    await this.#store.del(key);
    return true;
  }

  async deleteMany(keys: string[]): Promise<boolean> {
    await this.#store.mdel(...keys);
    return true;
  }

  /** Calls the store's `reset`. A store without one loses the keys of this namespace. */
  async clear(): Promise<void> {
    if (this.#store.reset) return this.#store.reset();
    const prefix = this.namespace ? `${this.namespace}:` : '';
    for (const key of (await this.#store.keys?.()) ?? []) {
      if (key.startsWith(prefix)) await this.#store.del(key);
    }
  }

  on(event: string, listener: (...details: never[]) => void): this {
    this.#store.on?.(event, listener as () => void);
    return this;
  }

  async disconnect(): Promise<void> {
    await this.#store.disconnect?.();
  }
}
