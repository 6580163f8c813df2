// The stores that cache-manager and cacheable have in common.
import KeyvRedis, { createKeyv, createKeyvNonBlocking } from '@keyv/redis';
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
export const fastestRedis = (url: string) => connected(createKeyv(url));

/** What @keyv/redis offers against outages. */
export const nonBlockingRedis = (url: string) => connected(createKeyvNonBlocking(url));
