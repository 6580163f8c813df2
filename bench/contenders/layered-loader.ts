import { Loader } from 'layered-loader';
import { type Setups, TTL } from './contender.js';

interface Request {
  readonly key: string;
  readonly load: () => Promise<unknown>;
}

export const setups: Setups = {
  /** Its memory tier alone. A loader has one data source, so each call's own travels with its key. */
  default({ max }) {
    const loader = new Loader<unknown, Request>({
      inMemoryCache: { ttlInMsecs: TTL, maxItems: max },
      cacheKeyFromLoadParamsResolver: ({ key }) => key,
      dataSourceGetOneFn: ({ load }) => load(),
    });
    return {
      wrap: <T>(key: string, load: () => Promise<T>) => loader.get({ key, load }) as Promise<T>,
      get: async (key) => loader.getInMemoryOnly({ key, load: async () => undefined }),
      set: (key, value) => loader.forceSetValue(key, value),
      del: (key) => loader.invalidateCacheFor(key),
    };
  },
};
