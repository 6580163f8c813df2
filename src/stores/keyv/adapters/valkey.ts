import { hasMethods } from '../shape.js';
import { type AdapterProfile, globFor, PAGE_SIZE, withoutPrefix } from './profile.js';

/** @keyv/valkey 1 and @keyv/redis 3, which are built on iovalkey and ioredis. */
interface ValkeyAdapter {
  readonly namespace: string | undefined;
  readonly opts?: { readonly useRedisSets?: boolean };
  readonly redis: ValkeyClient & { nodes?(role: 'master'): ValkeyClient[] };
}

interface ValkeyClient {
  readonly options?: { readonly keyPrefix?: string };
  ping(): Promise<unknown>;
  scan(cursor: string, ...options: unknown[]): Promise<[string, string[]]>;
  sscan(key: string, cursor: string, ...options: unknown[]): Promise<[string, string[]]>;
}

/**
 * The adapter's iterator finds nothing without `useRedisSets` or a key prefix. On a cluster it and
 * `clear` ask one node only.
 */
export function valkeyProfile(adapter: object, keyvPrefix: string): AdapterProfile | undefined {
  const valkey = adapter as ValkeyAdapter;
  const usesSets = valkey.opts?.useRedisSets;
  if (usesSets === undefined || !hasMethods(valkey.redis, 'scan', 'sscan')) return undefined;
  const { redis } = valkey;
  const setName = `namespace:${valkey.namespace ?? ''}`;

  async function* pages(prefix: string, scan: (cursor: string) => Promise<[string, string[]]>) {
    let cursor = '0';
    do {
      const [next, keys] = await scan(cursor);
      cursor = next;
      yield withoutPrefix(keys, prefix);
    } while (cursor !== '0');
  }

  return {
    clearsByListing: () => true,
    async *list() {
      if (usesSets) {
        yield* pages(keyvPrefix, (cursor) => redis.sscan(setName, cursor, 'COUNT', PAGE_SIZE));
        return;
      }
      // @keyv/redis 3 puts `sets:` first.
      const prefixes = ['', 'sets:'].map(
        (start) => `${redis.options?.keyPrefix ?? ''}${start}${setName}:${keyvPrefix}`,
      );
      // A cluster knows its nodes once it has answered.
      if (redis.nodes) await redis.ping();
      for (const node of redis.nodes?.('master') ?? [redis]) {
        for (const prefix of prefixes) {
          const options = ['MATCH', globFor(prefix), 'COUNT', PAGE_SIZE];
          yield* pages(prefix, (cursor) => node.scan(cursor, ...options));
        }
      }
    },
  };
}
