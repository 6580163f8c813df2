// A program written for cache-manager. types.test.ts compiles it against both packages.
import {
  type Cache,
  type CacheManagerStore,
  type CreateCacheOptions,
  createCache,
  type Events,
  KeyvAdapter,
} from 'cache-manager';
import { Keyv, type StoredDataRaw } from 'keyv';

interface User {
  id: number;
  life: number;
}

declare const legacy: CacheManagerStore;
declare function loadUser(id?: number): Promise<User>;
declare function log(...details: unknown[]): void;

const options: CreateCacheOptions = {
  stores: [new Keyv(), new Keyv<User>({ store: new KeyvAdapter(legacy) })],
  ttl: 1000,
  refreshThreshold: 100,
  refreshAllStores: true,
  nonBlocking: false,
  cacheId: 'shop',
};
const cache: Cache = createCache(options);
const user = await loadUser();

export const results = {
  get: (await cache.get<User>('a')) satisfies User | undefined,
  mget: (await cache.mget<User>(['a'])) satisfies (User | undefined)[],
  ttl: (await cache.ttl('a')) satisfies number | undefined,
  set: (await cache.set('a', user, 5)) satisfies User,
  mset: (await cache.mset([{ key: 'a', value: user, ttl: 5 }])) satisfies {
    key: string;
    value: User;
    ttl?: number;
  }[],
  del: (await Promise.all(['a', 'b'].map(cache.del))) satisfies boolean[],
  mdel: (await Promise.all([['a']].map(cache.mdel))) satisfies boolean[],
  clear: (await cache.clear()) satisfies boolean,
  wrap: (await cache.wrap('a', loadUser)) satisfies User,
  positional: (await cache.wrap('a', loadUser, (value) => value.life, 5)) satisfies User,
  explicit: (await cache.wrap<User>('a', () => user, undefined, 5)) satisfies User,
  options: (await cache.wrap('a', () => loadUser(1), {
    ttl: (value) => value.life,
  })) satisfies User,
  raw: (await cache.wrap('a', () => user, { ttl: 5, raw: true })) satisfies StoredDataRaw<User>,
  cacheId: cache.cacheId() satisfies string,
  stores: cache.stores satisfies Keyv[],
  disconnect: (await cache.disconnect()) satisfies undefined,
};

const listeners: Events = {
  get: ({ key, value, error }) => log(key.length, value, error),
  mget: ({ keys, value, error }) => log(keys.length, value?.length, error),
  set: ({ key, value, error }) => log(key, value, error),
  mset: ({ list, error }) => log(list[0]?.ttl, error),
  del: ({ key, error }) => log(key, error),
  clear: (error) => log(error),
  refresh: ({ key, value, error }) => log(key, value, error),
};

function listen<Name extends keyof Events>(name: Name, listener: Events[Name]): void {
  cache.on(name, listener).on('clear', log);
  cache.off(name, listener);
}
listen('set', listeners.set);

export const fake: Pick<Cache, 'get' | 'set' | 'del'> = {
  get: async () => undefined,
  set: async (_key, value) => value,
  del: async () => true,
};
