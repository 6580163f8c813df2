import { hasMethods } from '../shape.js';
import { type Backend, PAGE_SIZE, withoutPrefix } from './backend.js';

/** The members that @keyv/redis 5 and 6 share. */
interface RedisAdapter {
  readonly namespace: string | undefined;
  readonly keyPrefixSeparator?: string;
  readonly namespaceSeparator?: string;
  readonly noNamespaceAffectsAll: boolean;
  readonly client: { readonly isOpen: boolean; readonly isReady?: boolean };
  createKeyPrefix(key: string, namespace: string | undefined): string;
  isCluster(): boolean;
  getClient(): Promise<unknown>;
  getMasterNodes(): Promise<RedisNode[]>;
  disconnect(force: boolean): Promise<void>;
}

interface RedisNode {
  scan(cursor: string, options: object): Promise<{ cursor: unknown; keys: string[] }>;
}

export function redisBackend(adapter: object, keyvPrefix: string): Backend | undefined {
  if (!hasMethods(adapter, 'createKeyPrefix', 'getMasterNodes', 'getClient', 'isCluster')) {
    return undefined;
  }
  const redis = adapter as RedisAdapter;
  const separator = redis.namespaceSeparator ?? redis.keyPrefixSeparator ?? '::';
  const prefix = (): string => redis.createKeyPrefix(keyvPrefix, redis.namespace);
  // Without a namespace, a key that holds the separator is taken for some other namespace's.
  const isForeign = (key: string): boolean =>
    prefix() === '' && !redis.noNamespaceAffectsAll && separator !== '' && key.includes(separator);
  let connecting: Promise<unknown> | undefined;

  return {
    ownsData: prefix() !== '',
    expiresKeys: true,
    mangles: isForeign,
    // The adapter's own listing fetches every value, and version 5 reads the namespace as a glob.
    async *list() {
      const literal = prefix().replace(/[*?[\]\\]/g, '\\$&');
      const options = { MATCH: `${literal}*`, COUNT: PAGE_SIZE, TYPE: 'string' };
      for (const node of await redis.getMasterNodes()) {
        let cursor = '0';
        do {
          const page = await node.scan(cursor, options);
          cursor = String(page.cursor);
          yield withoutPrefix(page.keys, prefix()).filter((key) => !isForeign(key));
        } while (cursor !== '0');
      }
    },
    // Version 5 uses a cluster as soon as it is open, before its slots are known, and loses writes.
    connecting() {
      if (!redis.client.isOpen && redis.isCluster()) {
        connecting ??= redis.getClient().finally(() => {
          connecting = undefined;
        });
      }
      return connecting;
    },
    isOffline: () => redis.client.isOpen && redis.client.isReady === false,
    force: () => redis.disconnect(true),
  };
}
