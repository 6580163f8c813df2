import type { KeyvStoreAdapter, StoredData } from 'keyv';
import { TierError } from '../support/errors.js';
import { checkCache } from './check-cache.js';
import type { CacheView } from './view.js';

/** How many values an iterator reads at a time. */
const READ_AT_ONCE = 100;

/**
 * A cache or a namespace as a store for Keyv 5 or 6: `new Keyv({ store: keyvStore(cache) })`.
 * Call it once for each Keyv, since a Keyv writes its namespace into its store.
 */
export function keyvStore(cache: CacheView): KeyvStoreAdapter {
  return new CacheAdapter(checkCache(cache, 'The cache of keyvStore'));
}

/**
 * It has no `disconnect`, since the cache is not the Keyv's to close. Keyv 6 tells an adapter from a
 * Map by its methods being `async`.
 */
class CacheAdapter implements KeyvStoreAdapter {
  /** Keyv 5 offers `iterator` only for the dialects that it knows. */
  readonly opts = { dialect: 'redis', url: '' };
  namespace: string | undefined = undefined;
  readonly #cache: CacheView;
  #last: { name: string; view: CacheView } | undefined;

  constructor(cache: CacheView) {
    this.#cache = cache;
  }

  /** Even a Keyv with no namespace gets one, so that its `clear` leaves the application's keys. */
  get #view(): CacheView {
    const name = `keyv/${this.namespace ?? ''}`;
    if (this.#last?.name !== name) {
      // The cache's own rules for values are about the application's values, not Keyv's text.
      const view = this.#cache.namespace(name, { validate: false, shouldCache: () => true });
      this.#last = { name, view };
    }
    return this.#last.view;
  }

  /** A tier's failures are events of the cache. */
  on(): this {
    return this;
  }

  async get<Value>(key: string): Promise<StoredData<Value> | undefined> {
    return this.#view.get(key);
  }

  async getMany<Value>(keys: string[]): Promise<StoredData<Value | undefined>[]> {
    return this.#view.mget(keys);
  }

  async has(key: string): Promise<boolean> {
    return this.#view.has(key);
  }

  async hasMany(keys: string[]): Promise<boolean[]> {
    return this.#view.mhas(keys);
  }

  async set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    // Keyv 5 passes on a TTL that has run out already.
    if (ttl !== undefined && ttl < 0) await this.#view.del(key);
    else await this.#view.set(key, value, ttl);
    return true;
  }

  // Keyv 5 declares no result, and hands its caller whatever it gets.
  async setMany(entries: { key: string; value: unknown; ttl?: number }[]): Promise<never> {
    return Promise.all(entries.map(({ key, value, ttl }) => this.set(key, value, ttl))) as never;
  }

  async delete(key: string): Promise<boolean> {
    return this.deleteMany([key]);
  }

  /** Whether all were there. A read before the delete would let a later `set` overtake it. */
  async deleteMany(keys: string[]): Promise<boolean> {
    const view = this.#view;
    try {
      return !(await view.mtake([...new Set(keys)])).includes(undefined);
    } catch (error) {
      if (!(error instanceof Error && error.name === TierError.name)) throw error;
      // A plain delete reaches the tiers that work, and is repaired in the one that does not.
      return view.mdel(keys);
    }
  }

  async clear(): Promise<void> {
    await this.#view.clear();
  }

  async *iterator<Value>(): AsyncGenerator<(string | Awaited<Value> | undefined)[], void> {
    const view = this.#view;
    const keys: string[] = [];
    async function* read() {
      const batch = keys.splice(0);
      const values = await view.mget<Awaited<Value>>(batch);
      for (const [at, value] of values.entries()) if (value !== undefined) yield [batch[at], value];
    }
    for await (const key of view.keys()) if (keys.push(key) === READ_AT_ONCE) yield* read();
    yield* read();
  }
}
