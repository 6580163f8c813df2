import adapterModule, { type RedisClientConnectionType } from '@keyv/redis';
import { TierError } from '../../support/errors.js';
import { encodeMessage } from '../../tier/message.js';
import { prefixPattern } from '../../tier/pattern.js';
import { decodeStored } from './batch.js';
import { publish } from './publish.js';
import { readKeys } from './reads.js';
import { clear, listKeys, type SweepHost } from './sweep.js';
import type { StoreParts } from './tier.js';

// The class is a default export only, which a CommonJS build gets wrapped in its module.
const KeyvRedis = (adapterModule as { default?: typeof adapterModule }).default ?? adapterModule;

/**
 * The adapter behind the store's own Keyv methods: @keyv/redis on our connection, with our scans,
 * since its own read a namespace as a glob and would delete rate limits.
 */
export class RedisAdapter extends KeyvRedis<unknown> {
  readonly #parts: StoreParts;
  readonly #host: SweepHost;
  readonly #clustered: boolean;
  readonly #disconnect: () => Promise<void>;

  constructor(parts: StoreParts, clustered: boolean, disconnect: () => Promise<void>) {
    // It would otherwise report a refused write as a success.
    super(undefined, { throwOnErrors: true });
    const { keyspace, connection, ownsData } = parts;
    this.#parts = parts;
    this.#clustered = clustered;
    this.#disconnect = disconnect;
    this.#host = {
      keyspace,
      ownsData,
      session: () => connection.use(),
      announce: (session, notice) =>
        publish(session, keyspace.channel(session.route.database), encodeMessage('', notice)),
    };
  }

  /** The client is replaced after a fault, so ask each time. */
  override async getClient(): Promise<RedisClientConnectionType> {
    const { route } = await this.#host.session();
    return route.client as RedisClientConnectionType;
  }

  override get client(): RedisClientConnectionType {
    const current = this.#parts.connection.session?.route.client;
    if (current) return current as RedisClientConnectionType;
    throw new TierError('TIER_UNAVAILABLE', 'Redis is not connected. Await getClient() instead.');
  }

  override isCluster(): boolean {
    return this.#clustered;
  }

  override async clear(): Promise<void> {
    for await (const _ of clear(this.#host));
  }

  /** Skips what is not an entry, where Keyv would end the iteration with an error. */
  override async *iterator<Text>(): AsyncGenerator<[string, Text], void, unknown> {
    const { keyspace, codec } = this.#parts;
    for await (const keys of listKeys(this.#host, prefixPattern(''))) {
      const fullKeys = keys.map((key) => keyspace.fullKey(key));
      const stored = await readKeys(await this.#host.session(), fullKeys);
      for (const [at, key] of keys.entries()) {
        const entry = decodeStored(stored[at], codec, Date.now());
        if (entry && !(entry instanceof Error)) yield [key, String(stored[at]) as Text];
      }
    }
  }

  override disconnect(): Promise<void> {
    return this.#disconnect();
  }
}
