import adapterModule, { type RedisClientConnectionType } from '@keyv/redis';
import { ignore, TierError, toError } from '../../support/errors.js';
import { encodeMessage } from '../../tier/message.js';
import { prefixPattern } from '../../tier/pattern.js';
import { CompressedEntry } from '../codec/compression.js';
import { decodeStored } from './commands.js';
import { isPlaceholder, PLACEHOLDER_PATTERNS } from './lease-text.js';
import { publish } from './publish.js';
import { readKeys } from './reads.js';
import { Script } from './script.js';
import { slotOf } from './slots.js';
import { clear, listKeys, type SweepHost } from './sweep.js';
import type { StoreParts } from './tier.js';

const BATCH = 10_000;

const HAS = new Script(`
local stored = redis.pcall('GET', KEYS[1])
if type(stored) ~= 'string' then return redis.call('EXISTS', KEYS[1]) end
return (${PLACEHOLDER_PATTERNS.map((each) => `string.find(stored, '${each}')`).join(' or ')}) and 0 or 1
`);

// The class is a default export only, which a CommonJS build gets wrapped in its module.
const KeyvRedis = (adapterModule as { default?: typeof adapterModule }).default ?? adapterModule;

/**
 * The adapter behind the store's own Keyv methods: @keyv/redis on our connection, with our scans,
 * since its own read a namespace as a glob and would delete rate limits.
 */
export class RedisAdapter extends KeyvRedis<unknown> {
  readonly #parts: StoreParts;
  readonly #host: SweepHost;
  readonly #disconnect: () => Promise<void>;

  constructor(parts: StoreParts, disconnect: () => Promise<void>) {
    // It would otherwise report a refused write as a success.
    super(undefined, { throwOnErrors: true });
    const { keyspace, connection, ownsData } = parts;
    this.#parts = parts;
    this.#disconnect = disconnect;
    this.#host = {
      keyspace,
      ownsData,
      session: () => connection.use(),
      async announce(session, notice) {
        await publish(session, keyspace.channel(session.route.database), encodeMessage('', notice));
      },
    };
  }

  /** The client is replaced after a fault, so ask each time. */
  override async getClient(): Promise<RedisClientConnectionType> {
    const session = await this.#host.session();
    return (await session.lendClient()) as RedisClientConnectionType;
  }

  override get client(): RedisClientConnectionType {
    const { session } = this.#parts.connection;
    session?.lendClient().catch(ignore);
    if (session?.route.client) return session.route.client as RedisClientConnectionType;
    throw new TierError('TIER_UNAVAILABLE', 'Redis is not connected. Await getClient() instead.');
  }

  override isCluster(): boolean {
    return this.#parts.connection.session?.route.clustered ?? false;
  }

  override async get<Text>(key: string): Promise<Text | undefined> {
    const text = (await this.#send('GET', key)) as string | null;
    // Keyv would delete an earlier release's as expired, and hand out ours as a raw entry.
    return text === null || isPlaceholder(text) ? undefined : (text as Text);
  }

  override getMany<Text>(keys: string[]): Promise<(Text | undefined)[]> {
    return inBatches(keys, (key) => this.get<Text>(key));
  }

  override async set(key: string, value: string, ttl?: number): Promise<void> {
    await this.#send('SET', key, value, ...(ttl ? ['PX', `${Math.ceil(ttl)}`] : []));
  }

  override async setMany(entries: { key: string; value: string; ttl?: number }[]): Promise<void> {
    await inBatches(entries, ({ key, value, ttl }) => this.set(key, value, ttl));
  }

  override async has(key: string): Promise<boolean> {
    const fullKey = this.createKeyPrefix(key, this.namespace);
    return (await HAS.run(await this.#host.session(), slotOf(fullKey), [fullKey], [])) === 1;
  }

  override hasMany(keys: string[]): Promise<boolean[]> {
    return inBatches(keys, (key) => this.has(key));
  }

  override async delete(key: string): Promise<boolean> {
    return (await this.#send('UNLINK', key)) === 1;
  }

  override async deleteMany(keys: string[]): Promise<boolean> {
    return (await inBatches(keys, (key) => this.delete(key))).includes(true);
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
        let entry = decodeStored(stored[at], codec, Date.now());
        if (entry instanceof CompressedEntry) {
          entry = await codec.decodeCompressed(entry.text).catch(toError);
        }
        if (entry && !(entry instanceof Error)) yield [key, String(stored[at]) as Text];
      }
    }
  }

  override disconnect(): Promise<void> {
    return this.#disconnect();
  }

  async #send(name: string, key: string, ...args: string[]): Promise<unknown> {
    const fullKey = this.createKeyPrefix(key, this.namespace);
    const session = await this.#host.session();
    return session.send(slotOf(fullKey), [name, fullKey, ...args]);
  }
}

/** One command per key works whether or not the server is sharded. A batch is one round trip. */
async function inBatches<Item, Answer>(
  items: readonly Item[],
  work: (item: Item) => Promise<Answer>,
): Promise<Answer[]> {
  const answers: Answer[] = [];
  for (let at = 0; at < items.length; at += BATCH) {
    answers.push(...(await Promise.all(items.slice(at, at + BATCH).map(work))));
  }
  return answers;
}
