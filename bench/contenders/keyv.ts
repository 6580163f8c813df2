// The stores that cache-manager and cacheable have in common.
import KeyvRedis, { createCluster, createKeyv, createKeyvNonBlocking } from '@keyv/redis';
import { Keyv } from 'keyv';

/** The fastest Keyv there is: an unbounded Map, with no serializer and no key prefix. */
export function mapKeyv(): Keyv {
  const keyv = new Keyv({ useKeyPrefix: false });
  keyv.serialize = undefined;
  keyv.deserialize = undefined;
  return keyv;
}

/** Calls that race the first connection can be lost, which is not what is being measured. */
async function connected(keyv: Keyv): Promise<Keyv> {
  await keyv.store.getClient();
  return keyv.on('error', () => {}) as Keyv;
}

export const readmeRedis = (url: string) => connected(new Keyv({ store: new KeyvRedis(url) }));

/** Without the two key prefixes. */
export function fastestRedis(url: string, isCluster = false): Promise<Keyv> {
  // `createKeyv` hands its argument to the adapter, which takes a cluster. Only its type does not.
  const target = isCluster ? (createCluster({ rootNodes: [{ url }] }) as never) : url;
  return connected(createKeyv(target));
}

/** What @keyv/redis offers against outages. */
export const nonBlockingRedis = (url: string) => connected(createKeyvNonBlocking(url));
