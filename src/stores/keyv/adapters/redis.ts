import { hasMethods } from '../shape.js';
import { type AdapterProfile, globFor, PAGE_SIZE, withoutPrefix } from './profile.js';
import { MultiTrial, type TrialClient } from './redis-multi.js';
import { type ConnectingClient, countBytesRead } from './socket-bytes.js';

/** The members that @keyv/redis 4, 5 and 6 share. */
interface RedisAdapter {
  readonly namespace: string | undefined;
  readonly keyPrefixSeparator?: string;
  readonly namespaceSeparator?: string;
  readonly noNamespaceAffectsAll: boolean;
  readonly client: ConnectingClient & TrialClient & { readonly isOpen: boolean };
  createKeyPrefix(key: string, namespace: string | undefined): string;
  isCluster(): boolean;
  getClient(): Promise<unknown>;
  getMasterNodes(): Promise<RedisNode[]>;
  disconnect(force: boolean): Promise<void>;
}

interface RedisNode {
  scan(cursor: string, options: object): Promise<{ cursor: unknown; keys: string[] }>;
}

export function redisProfile(adapter: object, keyvPrefix: string): AdapterProfile | undefined {
  if (!hasMethods(adapter, 'createKeyPrefix', 'getMasterNodes', 'getClient', 'isCluster')) {
    return undefined;
  }
  const redis = adapter as RedisAdapter;
  const separator = redis.namespaceSeparator ?? redis.keyPrefixSeparator ?? '::';
  const prefix = (): string => redis.createKeyPrefix(keyvPrefix, redis.namespace);
  // Without a namespace, a key that holds the separator is taken for some other namespace's.
  const isForeign = (key: string): boolean =>
    prefix() === '' && !redis.noNamespaceAffectsAll && separator !== '' && key.includes(separator);
  const bytes = redis.isCluster() ? undefined : countBytesRead(redis.client);
  const trial = redis.isCluster() ? undefined : new MultiTrial(redis.client);
  let connecting: Promise<unknown> | undefined;

  return {
    ownsData: prefix() !== '',
    // On a cluster, version 4's batches cross slots, and later ones do not follow a slot that moves.
    batches: !redis.isCluster(),
    writeBatchTrial: trial,
    expiresKeys: true,
    clearsByListing: () => true,
    mangles: isForeign,
    // The adapter's own listing fetches every value, and version 5 reads the namespace as a glob.
    async *list() {
      const options = { MATCH: globFor(prefix()), COUNT: PAGE_SIZE, TYPE: 'string' };
      for (const node of await redis.getMasterNodes()) {
        let cursor = '0';
        do {
          const page = await node.scan(cursor, options);
          cursor = String(page.cursor);
          yield withoutPrefix(page.keys, prefix()).filter((key) => !isForeign(key));
        } while (cursor !== '0');
      }
    },
    // Before version 6 a cluster is used once it is open, with its slots unknown, and writes are lost.
    connecting() {
      if (!redis.client.isOpen && redis.isCluster()) {
        connecting ??= redis.getClient().finally(() => {
          connecting = undefined;
        });
      }
      return connecting;
    },
    isOffline: () => redis.client.isOpen && redis.client.isReady === false,
    bytesRead: bytes && (() => bytes.count),
    force() {
      trial?.stop();
      return redis.disconnect(true);
    },
    release() {
      bytes?.stop();
      trial?.stop();
      return true;
    },
  };
}
