import { randomBytes } from 'node:crypto';
import type { Keyv } from 'keyv';
import { type CacheManager, createCache } from '../../cache/cache-manager.js';
import { Connection } from '../../stores/redis/connection/connection.js';
import { AS_BYTES } from '../../stores/redis/connection/route.js';
import type { Session } from '../../stores/redis/connection/session.js';
import { dialerFor } from '../../stores/redis/connection/target.js';
import { Keyspace } from '../../stores/redis/keyspace.js';
import { slotOf } from '../../stores/redis/slots.js';
import { redisStore } from '../../stores/redis/store.js';
import { ignore } from '../../support/errors.js';
import { abilitiesOf } from '../../tier/abilities.js';
import type { AsyncTier } from '../../tier/tier.js';
import type { CommandRequest } from './arguments.js';

/** How long Redis may stay silent, in ms. A person is more patient than a request. */
export const TIMEOUT = 5000;

/** A redisStore's tier can do all that a tier may. */
type FullTier = AsyncTier &
  Required<Pick<AsyncTier, 'keys' | 'deleteMatching'>> & {
    readonly bus: NonNullable<AsyncTier['bus']>;
  };

/** One namespace in Redis, at the three levels that the commands need. Each connects on first use. */
export class RedisAccess {
  readonly keyspace: Keyspace;
  /** Names this process in the messages that it publishes. */
  readonly processId = `cli-${randomBytes(6).toString('base64url')}`;
  readonly #store: Keyv;
  readonly #connection: Connection;
  #cache: CacheManager | undefined;
  #tier: FullTier | undefined;

  constructor({ urls, namespace, ownsDatabase }: CommandRequest) {
    const [first = '', ...others] = urls;
    const target = others.length === 0 ? first : { rootNodes: urls.map((url) => ({ url })) };
    this.keyspace = new Keyspace(namespace);
    this.#connection = new Connection(dialerFor(target, 'tierkeep', { keyspace: this.keyspace }));
    this.#connection.tolerate(TIMEOUT);
    this.#store = redisStore(target, { namespace, ownsDatabase });
  }

  /** For writes, which a cache announces to every process. */
  get cache(): CacheManager {
    this.#cache ??= createCache({
      stores: [this.#store],
      storeTimeout: TIMEOUT,
      disconnectTimeout: 100,
      maxKeyLength: Number.MAX_SAFE_INTEGER,
      // A failed write rejects, and is reported then.
      strict: true,
    }).on('error', ignore);
    return this.#cache;
  }

  /** For scans, whose progress a cache does not tell, and for the subscription. */
  get tier(): FullTier {
    this.#tier ??= abilitiesOf(this.#store)?.createTier({
      processId: this.processId,
      broadcast: true,
      timeout: TIMEOUT,
      onError: ignore,
      onDrop: ignore,
    }) as FullTier;
    return this.#tier;
  }

  /** For single commands. */
  session(): Promise<Session> {
    return this.#connection.open();
  }

  async bytesAt(fullKey: string): Promise<Buffer | null> {
    const session = await this.session();
    return (await session.send(slotOf(fullKey), ['GET', fullKey], AS_BYTES)) as Buffer | null;
  }

  async exists(fullKey: string): Promise<boolean> {
    const session = await this.session();
    return (await session.send(slotOf(fullKey), ['EXISTS', fullKey])) === 1;
  }

  async close(): Promise<void> {
    await this.#cache?.disconnect();
    await this.#store.disconnect();
    this.#connection.close();
  }
}
