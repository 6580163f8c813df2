import { type DeserializedData, Keyv, type KeyvStoreAdapter, type StoredData } from 'keyv';
import { ignore } from '../support/errors.js';
import { ABILITIES, type Abilities } from '../tier/abilities.js';
import type { Operation, ReadResult } from '../tier/operations.js';
import { prefixPattern } from '../tier/pattern.js';
import type { AsyncTier, TierContext } from '../tier/tier.js';
import { fromKeyvData, toKeyvData } from './keyv-face.js';

/** What the caches on one store share. */
interface SharedStore {
  /** The Keyv's default TTL is read through `ttl`, since a user may change it. */
  createTier(context: TierContext, ttl: () => number | undefined): AsyncTier;
  /** Lets go of connections. The next call opens them again. */
  close(): void;
  readonly records?: Abilities['records'];
}

/** Makes the Keyv that a store returns. Its own methods go through a tier, as a cache's calls do. */
export function keyvOnTier(store: SharedStore, namespace: string, ttl: number | undefined): Keyv {
  const context = { processId: '', broadcast: false, timeout: Infinity, onDrop: ignore };
  const defaultTtl = (): number | undefined => keyv.ttl || undefined;
  const own = store.createTier({ ...context, onError: (e) => keyv.emit('error', e) }, defaultTtl);
  const keyv: Keyv = new Keyv({
    store: new TierAdapter(own, () => store.close()),
    namespace,
    ttl: ttl === Infinity ? undefined : ttl,
    useKeyPrefix: false,
    throwOnErrors: true,
    serialize: undefined,
    deserialize: undefined,
  });

  let caches = 0;
  const abilities: Abilities = {
    records: store.records,
    createTier(cacheContext) {
      const tier = store.createTier(cacheContext, defaultTtl);
      const closeTier = tier.close.bind(tier);
      let open = true;
      caches++;
      tier.close = async () => {
        if (!open) return;
        open = false;
        await closeTier();
        if (--caches === 0) store.close();
      };
      return tier;
    },
  };
  return Object.defineProperty(keyv, ABILITIES, { value: abilities });
}

class TierAdapter implements KeyvStoreAdapter {
  /** Keyv offers `iterator` only for the dialects that it knows. */
  readonly opts: { dialect: string; url: string };
  namespace?: string | undefined;
  readonly #tier: AsyncTier;
  readonly #close: () => void;

  constructor(tier: AsyncTier, close: () => void) {
    this.opts = { dialect: tier.kind, url: '' };
    this.#tier = tier;
    this.#close = close;
  }

  async get<T>(key: string): Promise<StoredData<T>> {
    return (await this.getMany<T>([key]))[0];
  }

  async getMany<T>(keys: string[]): Promise<StoredData<T>[]> {
    return (await this.#tier.read(keys.map(String))).map((result) => {
      if (result instanceof Error) throw result;
      return freshData<T>(result);
    });
  }

  async has(key: string): Promise<boolean> {
    return (await this.get(key)) !== undefined;
  }

  set(key: string, value: DeserializedData<unknown>): Promise<void> {
    return this.#write([{ key, value }]);
  }

  // Keyv passes this result on as it is, and its callers are promised booleans.
  async setMany(entries: { key: string; value: DeserializedData<unknown> }[]): Promise<never> {
    await this.#write(entries);
    return entries.map(() => true) as never;
  }

  delete(key: string): Promise<boolean> {
    return this.deleteMany([key]);
  }

  async deleteMany(keys: string[]): Promise<boolean> {
    const found = await this.#tier.read(keys.map(String));
    await this.#apply(keys.map((key) => ({ type: 'delete', key: String(key) })));
    return found.some((result) => result !== undefined);
  }

  async clear(): Promise<void> {
    for await (const _ of this.#tier.clear());
  }

  async *iterator<T>(): AsyncGenerator<(string | Awaited<T> | undefined)[], void> {
    for await (const keys of this.#tier.keys?.(prefixPattern('')) ?? []) {
      for (const [at, result] of (await this.#tier.read(keys)).entries()) {
        const data = freshData(result);
        if (data) yield [keys[at], data as Awaited<T>];
      }
    }
  }

  async disconnect(): Promise<void> {
    this.#close();
  }

  /** Failures are thrown, not emitted. */
  on(): this {
    return this;
  }

  async #write(entries: { key: string; value: DeserializedData<unknown> }[]): Promise<void> {
    await this.#apply(
      entries.map(({ key, value }) => ({
        type: 'set',
        key: String(key),
        packed: this.#tier.pack(String(key), fromKeyvData(value)),
      })),
    );
  }

  async #apply(operations: Operation[]): Promise<void> {
    const failure = (await this.#tier.apply(operations)).find((each) => each instanceof Error);
    if (failure) throw failure;
  }
}

/** Keyv deletes an expired row that it is shown, but a cache may still serve that one as stale. */
function freshData<T>(result: ReadResult): DeserializedData<T> | undefined {
  if (result === undefined || result instanceof Error) return undefined;
  return Date.now() < result.expires ? toKeyvData<T>(result) : undefined;
}
